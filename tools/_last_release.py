"""The commit of the last release. The check of public names, the benchmarks and the upgrade tests compare with it."""

LAST_RELEASE = "3775101"
