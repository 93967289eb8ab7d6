"""Saying why an object cannot be pickled."""

from typing import ClassVar, NoReturn, Self


class Unpicklable:
    """A base for classes that hold a DOLFINx mesh or an MPI communicator. Shallow copies work."""

    #: What the user can do instead.
    _instead_of_pickling: ClassVar[str]

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            f"A {type(self).__name__} cannot be pickled or deep-copied, because it holds a mesh "
            f"that belongs to the running MPI processes. {self._instead_of_pickling}"
        )

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin
