"""A real browser that may ask for nothing but the page under test."""

from contextlib import asynccontextmanager

from playwright.async_api import async_playwright, expect

HOSTILE = '"><img src=x onerror=alert(1)>&amp;#{{7*7}}\\'
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
expect.set_options(timeout=20_000)


def opener(tool):
    @asynccontextmanager
    async def opened(url, width=1280, height=900, **options):
        async with async_playwright() as playwright:
            flags = [*QUIET, "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
            browser = await playwright.chromium.launch(executable_path=tool("chromium"), args=flags)
            page, surprises = await browser.new_page(viewport={"width": width, "height": height}, **options), []
            page.on("pageerror", surprises.append)
            page.on("dialog", surprises.append)
            page.on("request", lambda request: request.url.startswith((url, "data:")) or surprises.append(request.url))
            await page.goto(url)
            yield page
            await browser.close()
            assert surprises == []

    return opened
