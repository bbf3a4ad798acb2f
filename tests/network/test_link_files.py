"""Links' figures, sequences of graphs and availability traces, as users save them."""

import networkx as nx
import numpy as np
import pytest

from qtdsgd import QtdsgdError, QtdsgdWarning
from qtdsgd.readers.network import topology
from qtdsgd.readers.network.availability import read_availability
from qtdsgd.readers.network.graph_files import read_graph
from qtdsgd.readers.network.names import Names, places_among
from tests.helpers import grid_of
from tests.saving import ANY_TABLE


def read(given, directed=False, **flags):
    found = topology.interpreted(read_graph(given, directed=directed), flags)
    found.check_connected()
    return found


def figures_of(found):
    figures, names = found.figures[0], found.names.names
    rows = zip(
        figures.arcs, np.nan_to_num([figures.bandwidth, figures.latency], nan=-1).T, strict=True
    )
    return {(names[a] + names[b]).lower(): tuple(values) for (a, b), values in rows}


@pytest.mark.parametrize("form", ANY_TABLE)
def test_a_tables_figures(saved, form):
    text = "source,target,bandwidth,latency\na,b,2.5e6,0.25\nb,a,1e6,\nc,b,,0.5\n"
    expected = {"ab": (2.5e6, 0.25), "ba": (1e6, -1), "bc": (-1, 0.5), "cb": (-1, 0.5)}
    assert figures_of(read(saved(ANY_TABLE[form](text)))) == expected


def test_other_names_and_units(saved):
    file = saved("to,from,Speed,delay\n,,Mbit/s,ms\na,b,2,30\nb,a,4,10\n")
    found = read(file, directed=True, bandwidth="speed*1e6", latency="delay * 0.001")
    assert figures_of(found) == {"ba": (2e6, 0.03), "ab": (4e6, 0.01)}
    assert figures_of(read(file, directed=True)) == figures_of(found)
    with pytest.raises(QtdsgdError, match="in Mbit/s, which the flag's factor contradicts"):
        read(file, bandwidth="speed*1e3")


def test_parallel_links_take_the_best_figures():
    graph = nx.MultiGraph([("a", "b", {"bandwidth": each}) for each in (5, 9)])
    with pytest.warns(QtdsgdWarning, match="1 link.s. again with other figures, such as a to b"):
        assert figures_of(read(graph)) == {"ab": (9, -1), "ba": (9, -1)}


def test_a_column_of_rounds_makes_a_sequence_that_is_connected_only_over_time(saved):
    found = read(saved("round,source,target\n3,b,c\n1,a,b\n2,a,a\n"))
    assert [each.edges.tolist() for each in found.rounds] == [[[0, 1]], [], [[1, 2]]]


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("source,target,bandwidth\na,b,0\n", {}, "a to b the bandwidth 0.*above 0"),
        ("source,target,bandwidth\na,b,1e9\nb,c,10 Gbps\n", {}, "b to c the bandwidth 10 Gbps"),
        ("source,target,latency\na,b,-1\n", {}, "latency -1"),
        ("source,target,km\na,b,1\n", {"latency": "miles"}, "names miles.* have km"),
        ("source,target,km\na,b,1\n", {"latency": "km*x"}, "positive factor"),
        ("source,target,uplink\na,b,1\na,c,2\n", {}, "'a' several uplinks"),
        ("source,target,round\na,b,0\nb,c,10\n", {}, "count up.*0, 10"),
        ("source,target\na,b\nb,a\nb,c\n", {"directed": True}, "both to and from c"),
    ],
)
def test_a_bad_figure_names_its_fault(saved, text, flags, message):
    with pytest.raises(QtdsgdError, match=message):
        read(saved(text), **flags)


def test_a_point_that_may_part_thousands_is_refused_only_in_a_column_that_is_used(saved):
    text = "source;target;{}\n0;1;10.400\n1;2;20.800\n"
    with pytest.raises(QtdsgdError, match=r"10\.400, which could be a decimal or thousands"):
        read(saved(text.format("bandwidth")))
    with pytest.warns(QtdsgdWarning, match="not used: length"):
        assert not read(saved(text.format("length"))).figures


def test_a_table_of_costs_may_name_only_some_nodes():
    nodes = Names("graph", ["a", "b", "c"])
    assert places_among(Names("costs", ["C", "a"]), nodes).tolist() == [2, 0]
    assert places_among(Names("costs", ["c", "a", "b"]), nodes).tolist() == [2, 0, 1]
    with pytest.raises(QtdsgdError, match="costs names d, and the nodes of graph are a, b, c"):
        places_among(Names("costs", ["a", "d"]), nodes)


@pytest.mark.parametrize("form", ANY_TABLE)
@pytest.mark.parametrize(
    "text",
    [
        "round,b,a\n0,1,0\n1,1,1\n2,0,1\n",
        "round,b,a\n0,True,False\n1,True,True\n2,False,True\n",
        "round,node,available\n2,a,1\n0,a,0\n1,a,1\n0,b,1\n1,b,1\n2,b,0\n",
    ],
    ids=["wide", "words", "long"],
)
def test_an_availability_trace(saved, form, text):
    found = read_availability(saved(ANY_TABLE[form](text)), Names("graph", ["a", "b"]))
    assert found.table.tolist() == [[0, 1], [1, 1], [1, 0]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1,0.5\n", "line 2, column 2.*neither 1"),
        ("a,b\n1,\n1,1\n", "missing"),
        ("a,b,c\n,0,1\n1,1,1\n", "line 2, column 1.*missing"),
        ("round,node,available\n0,a,0\n9,a,1\n", "from round 0 to 9"),
        ("time,a\n0,0\n5,1\n65,0\n", "not only the changes"),
        ("node,start,end\na,0,5\n", "needs a column for each node"),
    ],
)
def test_a_bad_trace_names_its_fault(saved, text, message):
    with pytest.raises(QtdsgdError, match=message):
        read_availability(saved(text), None)


@pytest.mark.quick
def test_real_networks_have_the_figures_of_their_files(real_data):
    task = {"algorithm": "dsgd", "nodes": None, "samples_per_node": 2, "batch_size": 1}
    task |= {"epsilon": None, "edge_probability": None}
    file = str(real_data / "networks/geantdistance.gml")
    names = {"bandwidth_attribute": "capacity", "latency_attribute": "distance*5e-6"}
    with pytest.raises(
        QtdsgdError, match=r"22 of the run's 61 links .*: \w+ to \w+, .*--bandwidth"
    ):
        grid_of(**task, **names, topology=file)
    with pytest.warns(QtdsgdWarning, match="not used"):
        (run,) = grid_of(**task, **names, topology=file, bandwidth=1e9).runs
    graph = nx.read_gml(file)
    lines = run.conditions.costs.link_costs(run.conditions.links.network.arcs)
    for ends, latency, per_bit in zip(*lines[:3], strict=True):
        link = graph.edges[[run.node_names[at] for at in ends]]
        assert (1 / per_bit, latency) == pytest.approx(
            (link.get("capacity", 1e9), link["distance"] * 5e-6)
        )

    cloud = read(str(real_data / "networks/cloud_regions.csv"), directed=True)
    assert (cloud.nodes, len(cloud.figures[0].arcs), cloud.rounds[0].directed) == (21, 420, False)
