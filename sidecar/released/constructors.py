"""Level and Order, made with the arguments of any release. The engine makes its own without this cost."""

from typing import Any, ClassVar

from msgspec import StructMeta

from sidecar.book import raw


class _Renaming(StructMeta):
    def __call__(cls: Any, *arguments: Any, **keywords: Any) -> Any:
        named = dict(zip(cls.positional, arguments, strict=False))
        renamed = {cls.renamed.get(name, name): it for name, it in keywords.items()}
        return StructMeta.__call__(cls, *arguments[len(named) :], **named, **renamed)

    def __instancecheck__(cls, instance: object) -> bool:
        return type.__instancecheck__(cls.__mro__[1] if cls in (Level, Order) else cls, instance)


class Level(raw.Level, metaclass=_Renaming):
    positional: ClassVar = ("side", "rank", "given", "opener", "size", "offset", "changed_at")
    renamed: ClassVar = {"orders": "given", "later": "given"}

    given: dict[bytes, raw.Order] | None = None  # the caller's own dict, which it may go on filling

    def front(self, count: int | None) -> list[raw.Order]:
        return [*super().front(count), *(self.given or {}).values()][:count]

    def empty(self) -> None:
        super().empty()
        self.given = None


class Order(raw.Order, metaclass=_Renaming):
    positional: ClassVar = ()
    renamed: ClassVar = {"block": "good_til_block", "time": "good_til_time"}
