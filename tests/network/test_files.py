"""Graphs, matrices and speeds from files, and one order of nodes among them."""

import gzip
import re
import warnings

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.io

import qtdsgd
from qtdsgd import QtdsgdError, QtdsgdWarning
from qtdsgd.readers.network import topology
from qtdsgd.readers.network.graph_files import read_graph, read_weights
from qtdsgd.readers.network.speed_files import read_speeds
from tests.helpers import TINY, grid_of
from tests.saving import ANY_TABLE, ANY_TEXT

RING = [[0, 1], [0, 3], [1, 2], [2, 3]]


def network_of(graph):
    return topology.of_arcs(len(graph.names.names), [graph.ends], directed=graph.directed)[0]


def connected_graph(file):
    topology.interpreted(read_graph(file), None).check_connected()


def named_edges(graph):
    names = graph.names.names
    return {frozenset((names[u], names[v])) for u, v in network_of(graph).edges}


def speeds_by_name(file, graph):
    return dict(zip(graph.names.names, read_speeds(file, graph.names).speeds[0], strict=True))


@pytest.mark.parametrize("form", ANY_TABLE)
@pytest.mark.parametrize("nodes", ["012", "abc", ["rack 1 a", "rack 2 a", "rack 3 a"]], ids=str)
def test_an_edge_list(saved, form, nodes):
    text = "source,target,km\n{0},{1},2.5\n{2},{1},\n".format(*nodes)
    graph = read_graph(saved(ANY_TABLE[form](text)))
    assert network_of(graph).edges.tolist() == [[0, 1], [1, 2]]
    assert graph.links.iloc[:, 0].fillna(0).to_dict() == {(0, 1): 2.5, (2, 1): 0}


@pytest.mark.parametrize("form", ANY_TEXT)
@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
def test_an_edge_list_as_networkx_writes_it(saved, form, delimiter):
    ring = nx.cycle_graph(4)
    nx.set_edge_attributes(ring, {e: {"km": np.float64(sum(e)), "to": 'a "b"'} for e in ring.edges})
    graph = read_graph(saved(ANY_TEXT[form]("\n".join(nx.generate_edgelist(ring, delimiter)))))
    assert network_of(graph).edges.tolist() == RING
    assert graph.links.loc[(2, 3)].to_dict() == {"km": 5, "to": 'a "b"'}


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("gw hub\nhub 1\ngw 1\n", ["1", "gw", "hub"]),
        ("node3 node4\nnode4 node1\nnode1 node2\n", ["node1", "node2", "node3", "node4"]),
        ("node1,node2\na,b\nb,c\n", ["a", "b", "c"]),
        ("a b\nu v\nb u\n", ["a", "b", "u", "v"]),
        ("10 2\n2.0 1.1\n1.1 1.10\n", ["1.1", "1.10", "2", "10"]),
        ("10.0.0.1 10.0.0.2\n10.0.0.2 10.0.0.3\n", ["10.0.0.1", "10.0.0.2", "10.0.0.3"]),
        ("1 9007199254740993\n1 9007199254740992\n", ["1", "9007199254740992", "9007199254740993"]),
        (",km,source,target\n0,7,5,6\n1,8,6,9\n", ["5", "6", "9"]),
        ("# 3 nodes\n1 2 3\n2 5 0.5\n", ["1", "2", "5"]),
        ("source target\n4 3\n0 1\n1 2\n2 3\n", ["0", "1", "2", "3", "4"]),
    ],
)
def test_the_nodes_of_an_edge_list(saved, text, names):
    assert read_graph(saved(text)).names.names == names


@pytest.mark.quick
def test_every_format_gives_the_same_graph(tmp_path):
    graph = nx.relabel_nodes(nx.lollipop_graph(3, 9), lambda node: f"gpu{12 - node}")
    nx.set_edge_attributes(graph, 5.0, "km")
    in_order = [f"gpu{number}" for number in range(1, 13)]
    writers = {"gml": nx.write_gml, "GraphML": nx.write_graphml, "txt": nx.write_edgelist}
    for suffix, write in writers.items():
        write(graph, file := tmp_path / f"graph.{suffix}")
        (packed := tmp_path / f"graph.{suffix}.gz").write_bytes(gzip.compress(file.read_bytes()))
        for each in map(read_graph, (str(file), str(packed), graph)):
            assert each.names.names == in_order and each.links["km"].sum() == 60
            assert named_edges(each) == {*map(frozenset, graph.edges)}
    scipy.io.mmwrite(tmp_path / "graph.mtx", nx.adjacency_matrix(graph, in_order))
    edges = network_of(read_graph(str(tmp_path / "graph.mtx"))).edges
    assert edges.tolist() == network_of(each).edges.tolist()


def test_gml_with_repeated_edges_and_labels(saved):
    nodes = "".join(f'node [ id {n} label "São Paulo" ] ' for n in (10, 2, 7))
    edges = "".join(f"edge [ source {u} target {v} ] " for u, v in ((2, 7), (7, 2), (7, 10)))
    graph = read_graph(saved(f"graph [ {nodes}{edges}]", "zoo.gml"))
    said = str(topology.interpreted(graph, None))
    assert said == "zoo.gml: 3 nodes (2, 7, 10), 2 links, 1 repeated or reversed edge(s) merged."


@pytest.mark.parametrize(
    ("name", "nodes", "links", "attribute", "figures"),
    [
        ("cloud_regions.csv", 21, 210, "bandwidth", 420),
        ("gaia.gml", 11, 55, "capacity", 55),
        ("geantdistance.gml", 40, 61, "capacity", 39),
        ("Rnp.graphml", 31, 34, "LinkLabel", 34),
    ],
)
def test_a_real_network(real_data, name, nodes, links, attribute, figures):
    file = real_data / "networks" / name
    graph = read_graph(str(file))
    assert (network_of(graph).nodes, len(network_of(graph).edges)) == (nodes, links)
    assert graph.links[attribute].count() == figures
    if file.suffix == ".csv":
        expected = nx.from_pandas_edgelist(pd.read_csv(file))
    elif file.suffix == ".gml":
        expected = nx.read_gml(file)
    else:
        expected = nx.relabel_nodes(zoo := nx.read_graphml(file), dict(zoo.nodes("label")))
    assert named_edges(graph) == {*map(frozenset, expected.edges())}


@pytest.mark.parametrize("form", ANY_TABLE)
@pytest.mark.parametrize(
    "text",
    [
        "round,a,b\n0,1.5,20\n1,30,4.25\n",
        "node,round,speed\na,1,30\nb,1,4.25\nb,0,20\na,0,1.5\n",
        "date,id,speed\n2026-01-02,1,30\n2026-01-02,2,4.25\n2026-01-01,2,20\n2026-01-01,1,1.5\n",
        ",0,1\na,1.5,30\nb,20,4.25\n",
    ],
    ids=["wide", "long", "dated", "transposed"],
)
def test_a_speed_trace(saved, form, text):
    assert read_speeds(saved(ANY_TABLE[form](text))).speeds.tolist() == [[1.5, 20], [30, 4.25]]


@pytest.mark.parametrize("clock", ["timestamp", "epoch", "time_s", "Time (ms)", "Round", "date"])
@pytest.mark.parametrize("times", [(1_700_000_000, 1_700_000_060), ("2026-01-01 10:00", "11:00")])
def test_a_clock_is_no_node_wherever_it_stands(saved, clock, times):
    measured = read_speeds(saved("a,{},b\n5,{},6\n7,{},8\n".format(clock, *times)))
    assert measured.speeds.tolist() == [[5, 6], [7, 8]] and measured.unused == [clock]


@pytest.mark.parametrize(
    "text",
    [
        "device,speed\n17,40\n4,20\n230,9\n41,8\n",
        "Speed (1/s),host name,site\n40,a,x\n20,b,x\n9,c,y\n8,d,y\n",
        "id,samples_per_sec\n3,9\n1,40\n4,8\n2,20\n",
        "worker,avg_speed\n17,40\n4,20\n230,9\n41,8\n",
        '"","x"\n"1",40\n"2",20\n"3",9\n"4",8\n',
        ",2,0,3,1\n0,9,40,8,20\n",
        "d 40\nb 20\nc 9\na 8\n",
        "speed\n40\n20\n9\n8\n",
        "40\n20\n9\n8\n",
        pd.Series([40, 20, 9, 8]).to_csv(),
        pd.DataFrame([[40, 20, 9, 8]]).to_csv(),
    ],
)
def test_one_speed_for_each_node(saved, text):
    assert read_speeds(saved(text)).speeds.tolist() == [[40, 20, 9, 8]]


def test_a_lone_column_is_a_lone_nodes_rounds(saved):
    (run,) = grid_of(speeds=saved("40\n20\n"), nodes=1).runs
    assert run.conditions.speeds.between(0, 2).tolist() == [[40], [20]]


@pytest.mark.parametrize(
    ("edges", "speeds", "expected"),
    [
        ("gpu1 gpu2\ngpu2 gpu10\n", "GPU1,gpu2,gpu10\n1,2,9\n", {"gpu1": 1, "gpu2": 2, "gpu10": 9}),
        ("17 4\n4 230\n", "node,speed\n230,1\n04,2\n17,3\n", {"230": 1, "4": 2, "17": 3}),
        ("17 4\n4 230\n", "230,4,17\n1,2,3\n", {"230": 1, "4": 2, "17": 3}),
        ("17 4\n4 230\n", "230,1\n4,2\n17,3\n", {"230": 1, "4": 2, "17": 3}),
        ("0 1\n1 2\n", "gpu2,gpu0,gpu1\n5,6,7\n", {"2": 5, "0": 6, "1": 7}),
        ("0 1\n1 2\n", "# time gpu2 gpu0 gpu1\n9 5 6 7\n", {"2": 5, "0": 6, "1": 7}),
        ("0 1\n1 2\n", "# speed per node\n5 6 7\n", {"0": 5, "1": 6, "2": 7}),
        ("0 1\n1 2\n", "5,6,7\n", {"0": 5, "1": 6, "2": 7}),
    ],
)
def test_speeds_go_to_the_nodes_that_they_name(saved, edges, speeds, expected):
    with warnings.catch_warnings(action="error"):
        assert speeds_by_name(saved(speeds), read_graph(saved(edges, "edges"))) == expected


def test_speeds_may_name_a_graph_files_ids_or_a_matrixs_columns(saved):
    gml = 'graph [ node [ id 0 label "Z" ] node [ id 1 label "A" ] edge [ source 0 target 1 ] ]'
    graph = read_graph(saved(gml, "graph.gml"))
    assert speeds_by_name(saved("node,speed\n0,5\n1,6\n"), graph) == {"Z": 5, "A": 6}

    matrix, names = read_weights(saved(",c,a,b\na,.5,.25,.25\nb,0,.25,.75\nc,.5,.5,0\n", "w.csv"))
    assert (names.names, matrix.edges.tolist()) == (["c", "a", "b"], [[0, 1], [1, 2]])
    assert read_speeds(saved("a,b,c\n5,6,7\n"), names).speeds.tolist() == [[7, 5, 6]]


@pytest.mark.parametrize(("edges", "speeds"), [("b a\n", "5,6\n"), ("0 1\n", "b,a\n5,6\n")])
def test_matching_by_position_is_warned_of(saved, edges, speeds):
    with pytest.warns(QtdsgdWarning, match="matched by position"):
        assert [*speeds_by_name(saved(speeds), read_graph(saved(edges, "e"))).values()] == [5, 6]


@pytest.mark.parametrize(
    ("speeds", "message"),
    [
        ("a,b,d\n5,6,7\n", "only .*file.csv has d, and only .*edges has c"),
        ("a,b\n5,6\n", "only .*edges has c"),
        ("a,b,c,B\n5,6,7,8\n", "b comes 2 times"),
        ("node,speed\n0,5\n1,6\n2,7\n", "has 0, 1, 2"),
    ],
)
def test_a_name_in_one_file_alone_is_refused(saved, speeds, message):
    with pytest.raises(QtdsgdError, match=message):
        speeds_by_name(saved(speeds), read_graph(saved("a b\nb c\n", "edges")))


def test_every_method_in_a_race_gives_the_hub_its_own_speed(saved, capsys):
    names = [f"gpu{number}" for number in range(1, 13)]
    star = saved("".join(f"gpu7,{name},5\n" for name in names if name != "gpu7"), "star.csv")
    speeds = saved(f"{','.join(names)}\n{','.join(map(str, range(10, 130, 10)))}\n")
    settings = {"topology": star, "speeds": speeds, "nodes": None, "samples_per_node": 4}
    with pytest.warns(QtdsgdWarning, match="attributes of .*star.csv are not used: column 3"):
        dsgd, all_reduce = grid_of(
            algorithm=["dsgd", "all_reduce"], edge_probability=None, epsilon=None, **settings
        ).runs
    hub = dsgd.conditions.links.network.degrees.argmax()
    assert [run.conditions.speeds.between(0, 1)[0, hub] for run in (dsgd, all_reduce)] == [70, 70]
    assert capsys.readouterr().err.splitlines() == [
        "Read star.csv: 12 nodes (gpu1, gpu2, gpu3, gpu4 and 8 more), 11 links.",
        "Read file.csv: 12 nodes (gpu1, gpu2, gpu3, gpu4 and 8 more), one speed each, 10 to 120 "
        "gradients a second.",
    ]


def test_two_graphs_in_a_grid_each_order_the_speeds(saved):
    matrices = [saved(f"{header}\n.5,.5\n.5,.5\n", f"{header[0]}.csv") for header in ("a,b", "b,a")]
    runs = grid_of(weights=matrices, speeds=saved("a,b\n5,6\n"), nodes=2).runs
    assert [run.conditions.speeds.between(0, 1).tolist() for run in runs] == [[[5, 6]], [[6, 5]]]


MATRIX_MARKET = "%%MatrixMarket matrix coordinate pattern general\n"


@pytest.mark.parametrize(
    ("reader", "text", "message"),
    [
        (read_speeds, "1,2\n3,0\n", "line 2, column 2.*positive"),
        (read_speeds, "1,2\n3\n4,5\n", "line 2, column 2.*missing"),
        (read_speeds, "1,2,4\nx,y,z\n4,5,6\n", "line 2, column 1"),
        (read_speeds, "a,b,c\nNA,NA,5\n4,5,6\n", "line 2, column 1.*missing"),
        (read_speeds, "a,b,c\nx,y,5\n4,5,6\n", "line 2, column 1.*not a number"),
        (read_speeds, "1,2,3\n4,5,6\n", "line 1.*numbers the columns"),
        (read_speeds, "1,5\n2,5\n3,5\n", "line 1, column 1.*count rounds"),
        (read_speeds, "5,1700000000\n5,1700000007\n", "line 1, column 2.*seconds"),
        (read_speeds, "4,5\n#DIV/0!,5\n4,5\n", "line 2, column 1.*not a number"),
        (read_speeds, "device,step_time\n17,0.1\n4,0.2\n", "seems to hold seconds"),
        (read_speeds, "device,power\n17,0.1\n4,0.2\n", "one headed speed"),
        (read_speeds, "node,speed\na,1\nb,2\na,3\n", "2 rows for node a and 1 for node b"),
        (read_graph, "x1,1\n1,2\n2,3\n", "line 1, column 1.*not a number"),
        (read_graph, "a,b\nn/a,b\n", "line 2, column 1.*missing"),
        (read_graph, "0 1\n1\n1 2\n", "line 2, column 2"),
        (read_graph, "0 1 {'km': five}\n", "line 1, column 3.*not a dict"),
        (read_graph, "4 3\n0 1\n1 2\n2 3\n", "line 1 could count the 4 nodes and 3 edges"),
        (read_graph, "3 2\n1 2 0.5\n2 3 0.5\n", "line 1 could count"),
        (read_graph, "1 1 0\n1 1 1\n0 1 1\n", "looks like a matrix"),
        (read_speeds, "when,a\n10,5\n20,6\n30,5\n", "column 1 .when.*count rounds"),
        (read_speeds, "round,a\n1,5\n2,6\n3,5\nTotal,16\n", "line 5.*summary"),
        (read_speeds, "step,a,b,total\n1,5,6,11\n", "total among its nodes"),
        (read_speeds, "epoch,when,a\n1,10,5\n2,20,6\n3,30,5\n", "count rounds"),
        (read_speeds, "worker,grads\n17,50\n4,20\n", "could be two nodes"),
        (read_graph, "0,1\n1,2\n2,3\n3,1\n", "pandas' header"),
        (read_graph, "3 4\n0 1\n1 2\n2 3\n", "line 1 could count the 3 edges"),
        (read_graph, "0 1 3\n1 0 2\n2 1 3\n3 0 2\n", "one edge a row"),
        (read_graph, "0 1 2 3\n1 2 3\n2 3 0\n3 1\n4 0 1\n", "one edge a row|more cells"),
        (read_graph, "3 2\n0 1\n1 0\n1 2\n2 1\n", "line 1 could count"),
        (read_graph, "0,0,1\n1,0,2\n2,1,2\n3,2,3\n4,3,0\n", "may not be the ends"),
        (read_graph, "a -- b\nb -- c\n", "may not be the ends"),
        (read_graph, "New York Rome {}\nRome Oslo {}\nOslo Bern {}\n", "not two nodes and a dict"),
        (connected_graph, "here there\na b\nb c\n", "smallest holds here, there"),
        (read_graph, f"{MATRIX_MARKET}0 0 0\n", "is 0 × 0"),
        (read_speeds, "seconds_per_step\n0.5\n0.2\n", "seems to hold seconds"),
        (read_speeds, "s/it\n0.5\n0.2\n", "seems to hold seconds"),
        (read_speeds, "gpu,seconds\n17,0.5\n4,0.2\n", "seems to hold seconds"),
        (read_speeds, "2,1,3\n10.5,20.5,30.5\n", "numbers the columns"),
        (read_speeds, "round,node,speed\n1,a,5\n1,a,6\n1,b,7\n2,b,8\n", "line 3.*two rows"),
        (read_graph, "e 1 2\ne 2 3\n", "one edge a row"),
        (connected_graph, f"{MATRIX_MARKET}2 2 1\n1 2\n", "can't go both to and from 2"),
        (read_graph, f"{MATRIX_MARKET}2 2 2\n1 2\n", "cut off"),
        (read_graph, f"{MATRIX_MARKET}2 2 9999999999\n1 2\n", "past the limit"),
        (connected_graph, f"{MATRIX_MARKET}3 3 2\n1 2\n2 1\n", "disconnected"),
        (read_weights, ",a,b\na,.5,.5\nc,.5,.5\n", "has c, and only its header has b"),
    ],
)
def test_a_bad_file_names_its_fault(saved, reader, text, message):
    with pytest.raises(QtdsgdError, match=message):
        reader(saved(text, "file.txt"))


@pytest.mark.parametrize(("name", "text"), [("a.gml", "graph [ node ["), ("a.graphml", "<graphml")])
def test_a_graph_file_that_is_cut_off(saved, name, text):
    with pytest.raises(QtdsgdError, match=f"{re.escape(name)} is cut off"):
        read_graph(saved(text, name))


def test_a_dense_graph_past_the_budget_is_refused_before_it_is_drawn(monkeypatch):
    monkeypatch.setattr(nx, "fast_gnp_random_graph", None)
    large = {"dataset": qtdsgd.Data(np.eye(4000, 2), np.arange(4000) % 2), "samples_per_node": 1}
    with pytest.raises(QtdsgdError, match="4,000 nodes needs at least"):
        qtdsgd.plan(**TINY | large | {"nodes": 4000, "batch_size": 1}, memory_gb=0.01)


@pytest.mark.parametrize(
    "text",
    [
        "id,node_a,node_b\n0,1,2\n1,2,3\n2,3,4\n3,4,1\n",
        '"V1" "V2"\n"1" 1 2\n"2" 2 3\n"3" 3 4\n"4" 4 1\n',
        "city1,city2\na,b\nb,c\nc,d\nd,a\n",
        "origin,destination,loss\na,b,0.1%\nb,c,1%\nc,d,1%\nd,a,0%\n",
        "From,To\n1,2,{}\n2,3,{}\n3,4,{}\n4,1,{}\n",
        "source,target,length\na,b,unknown\nb,c,1\nc,d,2\nd,a,3\n",
        "0 1 1\n1 2 3\n2 3 1\n3 0 2\n",
        "gpu1 gpu2 5\ngpu3 gpu4 5\ngpu2 gpu3 5\ngpu4 gpu1 5\n",
    ],
)
def test_a_ring_as_other_tools_write_it(saved, text):
    assert network_of(read_graph(saved(text))).edges.tolist() == RING


@pytest.mark.parametrize(
    ("delimiter", "names"),
    [("\t", ["A, OR", "B, TX", "C, NY", "D, CA"]), (";", ["(0, 0)", "(0, 1)", "(1, 0)", "(1, 1)"])],
)
def test_a_comma_in_every_name_needs_quotes(saved, delimiter, names):
    def ring(form):
        return "\n".join(f"{form % names[at - 1]}{delimiter}{form % names[at]}" for at in range(4))

    with pytest.raises(QtdsgdError, match="Put each in quotes"):
        read_graph(saved(ring("%s")))
    assert network_of(read_graph(saved(ring('"%s"')))).edges.tolist() == RING


def test_a_hub_with_a_name_among_numbers(saved):
    star = "\n".join(nx.generate_edgelist(nx.star_graph(["hub", 1, 2, 3])))
    assert network_of(read_graph(saved(star))).degrees.tolist() == [1, 1, 1, 3]


def test_a_matrix_as_r_writes_it(saved):
    network, names = read_weights(saved('"","V1","V2"\n"1",0.5,0.5\n"2",0.5,0.5\n'))
    assert names.names == ["V1", "V2"] and network.weights.tolist() == [0.5]
