"""Each shortcut that the lives step takes for speed, against the plain way of getting the same answer."""

import numpy as np
import polars as pl
import pytest
from polars import col
from scipy.sparse import coo_array, csgraph

from pipeline.lives.deduplication.graph import components, trace_merges
from pipeline.lives.deduplication.rules import in_blocks
from pipeline.lives.policies.numbering import number_policies
from pipeline.settings.lives import Deduplication


@pytest.mark.parametrize("prefix", ["", "POLICY/2020/", "é"])
@pytest.mark.parametrize("alphabet", ["01", "a\0", "éèz中"])
def test_policies_are_numbered_in_order_of_system_and_id(prefix, alphabet):
    random = np.random.default_rng(1)
    ids = [
        prefix + "".join(alphabet[n] for n in random.integers(len(alphabet), size=size))
        for size in random.integers(1, 13, 2000)
    ]
    keys = list(zip(random.integers(3, size=len(ids)).tolist(), ids, strict=True))
    rows = pl.DataFrame(keys, ["system", "policy_id"], orient="row").with_columns(repeat=False)
    numbers = {key: number for number, key in enumerate(sorted(set(keys)))}
    assert number_policies(rows, (), Deduplication())["policy"].to_list() == [numbers[key] for key in keys]


@pytest.mark.parametrize("differing_bits", [64, 8])
def test_blocks_are_the_groups_of_equal_keys_even_where_hashes_nearly_collide(monkeypatch, differing_bits):
    monkeypatch.setattr(
        pl.DataFrame, "hash_rows", lambda keys: keys["key"].fill_null(255).cast(pl.UInt64) * 2 ** (differing_bits - 8)
    )
    keys = [None, None, *np.random.default_rng(1).integers(255, size=600).tolist()]
    records = pl.DataFrame({"policy": range(len(keys)), "key": keys})
    expected = records.with_columns(first_policy=col("policy").min().over("key")).filter(col("key").is_duplicated())
    found = in_blocks(records, ["key"]).filter(col("block").is_duplicated())
    assert found.drop("block").sort("policy").rows() == expected.rows()


@pytest.mark.parametrize("links", [0, 100, 200, 600])
def test_lives_and_their_links_are_the_components_and_minimum_spanning_forest_of_scipy(links):
    random, policies, rules = np.random.default_rng(links), 300, ("a", "b", "c")
    found = pl.DataFrame(
        random.integers([policies, policies, 3], size=(links, 3)), ["policy", "other", "rank"], orient="row"
    )
    ends = ("policy", "other")
    edges = found.group_by(low=pl.min_horizontal(ends), high=pl.max_horizontal(ends)).agg(col("rank").min())
    edges = edges.filter(col("low") < col("high")).sort("rank", "low", "high")
    graph = coo_array((np.arange(1.0, edges.height + 1), (edges["low"], edges["high"])), (policies, policies)).tocsr()
    labels = csgraph.connected_components(graph, directed=False)[1]
    firsts = np.unique(labels, return_index=True)[1]
    forest = edges[csgraph.minimum_spanning_tree(graph).data.astype(int) - 1]

    lives = trace_merges(found, policies, rules)
    assert components(found, policies).tolist() == firsts[labels].tolist()
    assert lives["life_id"].to_list() == (labels + 1).tolist()
    assert lives.filter(col("matched").is_null())["policy"].to_list() == firsts.tolist()
    merges = lives.drop_nulls().select("policy", "matched", "rule").rows()
    assert {(min(pair), max(pair), rules.index(rule)) for *pair, rule in merges} == set(forest.rows())
