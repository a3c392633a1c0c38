"""What an `open_*` returns. Used without its own kind of `with`, it says so."""

from collections.abc import Callable
from contextlib import AbstractAsyncContextManager, AbstractContextManager
from typing import TYPE_CHECKING, Any, NoReturn, ParamSpec, TypeVar

T = TypeVar("T")
P = ParamSpec("P")


class _Unentered:
    _keyword: str

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"this is not open yet, so it has no {name!r}: {self._advice}")

    @property
    def _advice(self) -> str:
        return f"write `{self._keyword} ... as opened:`, and use what that gives"

    def _refuse(self, *_: object) -> NoReturn:
        raise TypeError(f"this is opened another way: {self._advice}")

    if not TYPE_CHECKING:
        __await__ = __enter__ = __exit__ = __aenter__ = __aexit__ = _refuse


class NeedsWith(_Unentered, AbstractContextManager[T]):
    _keyword = "with"

    def __init__(self, block: AbstractContextManager[T]) -> None:
        self._block = block

    @staticmethod
    def around(make: Callable[P, AbstractContextManager[T]]) -> Callable[P, "NeedsWith[T]"]:
        return lambda *arguments, **keywords: NeedsWith(make(*arguments, **keywords))

    def __enter__(self) -> T:
        return self._block.__enter__()

    def __exit__(self, *ending: Any) -> bool | None:
        return self._block.__exit__(*ending)


class NeedsAsyncWith(_Unentered, AbstractAsyncContextManager[T]):
    _keyword = "async with"

    def __init__(self, block: AbstractAsyncContextManager[T]) -> None:
        self._block = block

    @staticmethod
    def around(
        make: Callable[P, AbstractAsyncContextManager[T]],
    ) -> Callable[P, "NeedsAsyncWith[T]"]:
        return lambda *arguments, **keywords: NeedsAsyncWith(make(*arguments, **keywords))

    async def __aenter__(self) -> T:
        return await self._block.__aenter__()

    async def __aexit__(self, *ending: Any) -> bool | None:
        return await self._block.__aexit__(*ending)  # noqa: ASYNC102 - it only passes that on
