"""A node cache computes each node once, and gives what a dictionary would."""

from types import SimpleNamespace

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from goafem_dolfinx.meshes.node_cache import NodeCache, update_caches

#: The forest's new nodes, the caches to update, and the nodes to ask for, or None for all.
STEPS = st.tuples(
    st.integers(0, 9),
    st.sets(st.integers(0, 2), min_size=1),
    st.none() | st.lists(st.integers(0, 99), max_size=8),
)


def has_row(key, nodes):
    return (key < 2) | (nodes % 4 != 3)


@settings(derandomize=True, database=None, deadline=None, max_examples=150)
@given(st.lists(STEPS, max_size=6), st.integers(1, 7))
def test_each_node_is_computed_once_and_found_again(steps, batch):
    forest, computed, asked = SimpleNamespace(num_nodes=3), [], set()
    caches = [NodeCache(forest, ()) for _ in range(3)]

    def compute(keys, nodes):
        assert 0 < len(nodes) <= batch
        computed.extend((key, node) for key in keys for node in nodes.tolist())
        having = [nodes[has_row(key, nodes)] for key in keys]
        return [(own, 1000.0 * key + own) for key, own in zip(keys, having, strict=True)]

    for growth, keys, nodes in steps:
        forest.num_nodes += growth
        nodes = None if nodes is None else np.array(nodes, dtype=np.int32) % forest.num_nodes
        update_caches({key: caches[key] for key in keys}, compute, batch, nodes)
        wanted = range(forest.num_nodes) if nodes is None else nodes.tolist()
        asked |= {(key, node) for key in keys for node in wanted}
        assert sorted(computed) == sorted(asked)
        for key, node in asked:
            if has_row(key, node):
                assert caches[key].take(np.array([node])) == 1000 * key + node
            else:
                assert caches[key].rows[node] == -1


def test_caches_share_batches_and_need_no_index_for_all_nodes():
    forest, calls = SimpleNamespace(num_nodes=5), []
    caches = {key: NodeCache(forest, ()) for key in range(2)}

    def compute(keys, nodes):
        calls.append((keys, nodes.tolist()))
        return [(nodes, nodes) for _ in keys]

    update_caches({0: caches[0]}, compute, 9)
    forest.num_nodes = 7
    update_caches(caches, compute, 9)
    assert calls == [([0], [0, 1, 2, 3, 4]), ([1], [0, 1, 2, 3, 4]), ([0, 1], [5, 6])]
    assert [len(cache.rows) for cache in caches.values()] == [0, 0]
