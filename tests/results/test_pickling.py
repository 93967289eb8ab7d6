"""What holds a mesh cannot be pickled, and says what to do instead."""

import copy
import pickle

import pytest

import goafem_dolfinx as goafem
from tests.support.stored_runs import problem


def test_the_message_names_the_public_class_and_the_way_out():
    stated = problem(goal={"mass": goafem.Integral(lambda u, x: u)})
    result = goafem.solve(stated, max_levels=1)
    for held, advice in (
        (stated, "read_problem"),
        (result, "surrogate.*load"),
        (result.goals["mass"], "surrogate.*load"),
    ):
        for attempt in (pickle.dumps, copy.deepcopy):
            with pytest.raises(TypeError, match=f"{type(held).__name__} cannot be .*{advice}"):
                attempt(held)
        assert copy.copy(held) is not held and vars(copy.copy(held)) == vars(held)
    assert pickle.loads(pickle.dumps(result.history)) == result.history
