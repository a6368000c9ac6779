"""Level and Order, made with the keywords of any release. The engine makes its own without this cost."""

from typing import Any, ClassVar

from msgspec import StructMeta

from sidecar.book import raw


class _Renaming(StructMeta):
    def __call__(cls: Any, *arguments: Any, **keywords: Any) -> Any:
        return StructMeta.__call__(
            cls, *arguments, **{cls.renamed.get(name, name): it for name, it in keywords.items()}
        )

    def __instancecheck__(cls, instance: object) -> bool:
        return type.__instancecheck__(cls.__mro__[1] if cls in (Level, Order) else cls, instance)


class Level(raw.Level, metaclass=_Renaming):
    renamed: ClassVar = {"orders": "later"}


class Order(raw.Order, metaclass=_Renaming):
    renamed: ClassVar = {"block": "good_til_block", "time": "good_til_time"}
