"""A network's file is read in a known layout, with its units, or is refused."""

import json

import pandas as pd
import pytest

from qtdsgd import QtdsgdError
from qtdsgd.readers.network.graph_files import read_graph
from qtdsgd.readers.network.speed_files import read_speeds
from tests.helpers import grid_of
from tests.network.test_link_files import figures_of, read
from tests.saving import ANY_TABLE, ANY_TEXT

pytestmark = pytest.mark.filterwarnings("error")
TASK = {"nodes": None, "edge_probability": None, "samples_per_node": 4, "algorithm": "dsgd"}
TASK |= {"epsilon": None}


def json_lines(*rows):
    return "".join(f"{json.dumps(row)}\n" for row in rows)


@pytest.mark.parametrize(
    "text",
    [
        "source,target,Bandwidth (Mbps),Latency (ms)\na,b,80,5\n",
        "SOURCE,TARGET,BANDWIDTH (MBPS),LATENCY (MS)\na,b,80,5\n",
        "source,target,bandwidth_gbps,latency_us\na,b,0.08,5000\n",
        "source,target,Throughput [MB/s],RTT in ms\na,b,10,10\n",
        "source,target,Bandwidth/Mbps,Latency / ms\na,b,80,5\n",
        "# every 5 ms\nclient,server,bandwidth,latency\na,b,8e7,0.005\n",
        "source,target,Bandwidth\uff08Mbps\uff09,Latency (ms)\n,,,ms\na,b,80,5\n",
        "source,target,kbps,delayMs\na,b,80000,5\n",
        "source,target,bandwidth,latency\n-,-,(Mbit/s),(ms)\na,b,80,5\n",
        "source,target,bandwidth,unit,latency,latency_unit\na,b,80,Mbps,5,ms\n",
        json_lines({"src": "a", "dst": "b", "bandwidth_mbps": 80, "latency": 0.005}),
    ],
)
def test_a_links_units_are_used(saved, text):
    assert figures_of(read(saved(text)))["ab"] == pytest.approx((8e7, 0.005))


def test_each_row_may_have_its_own_unit(saved):
    found = figures_of(read(saved("source,target,bandwidth,unit\na,b,2,Gbps\nb,c,50,Mbps\n")))
    assert (found["ab"][0], found["bc"][0]) == (2e9, 5e7)


@pytest.mark.parametrize("form", ANY_TABLE)
@pytest.mark.parametrize(
    "text",
    [
        ",c,a,b\nc,0,30.5,20\na,31,0,10\nb,21,11,0\n",
        "from/to,a,b,c\nc,30.5,20,-\nb,11,,21\na,0.1,10,31\n",
    ],
    ids=["unsorted", "with a corner"],
)
def test_a_matrix_of_round_trips(saved, form, text):
    found = figures_of(read(saved(ANY_TABLE[form](text)), latency="rtt_ms"))
    one_way = {"ab": 5, "ba": 5.5, "ac": 15.5, "ca": 15.25, "bc": 10.5, "cb": 10}
    assert {link: 1000 * each[1] for link, each in found.items()} == pytest.approx(one_way)


def test_other_matrices(saved):
    triangle = figures_of(read(saved("0 8 2\n0 0 0\n0 0 0\n"), bandwidth="Mbps"))
    assert triangle == {"01": (8e6, -1), "10": (8e6, -1), "02": (2e6, -1), "20": (2e6, -1)}
    assert figures_of(read(saved("Latency (ms),a,b\na,0,4\nb,6,0\n")))["ba"] == (-1, 0.006)
    with pytest.raises(QtdsgdError, match="Make them agree"):
        read(saved("Latency (us),a,b\na,0,4\nb,6,0\n"), latency="rtt_ms")
    numbered = saved("0,1,2\n0,4,5\n4,0,6\n5,6,0\n")
    assert figures_of(read(numbered, latency="ms"))["12"] == (-1, 0.006)
    frame = pd.DataFrame([[0, 4], [6, 0]], ["a", "b"], ["a", "b"])
    assert figures_of(read(frame, bandwidth="matrix*10"))["ba"] == (60, -1)
    (run,) = grid_of(**TASK, topology=saved("0,1,0\n1,0,1\n0,1,0\n"), link_costs="none").runs
    assert run.conditions.links.network.edges.tolist() == [[0, 1], [1, 2]]


IPERF = "".join(f"2026,10.0.0.{a},5001,10.0.0.{a + 1},5001,3,9411\n" for a in (1, 2))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",a,b\na,0,4\nb,6,0\n", "square matrix of 2 nodes.*--latency_attribute=rtt_ms"),
        (",a,b,Total\na,0,4,4\nb,6,0,6\nTotal,6,4,10\n", "a row and a column Total"),
        (IPERF, "table of 7 columns.*header names source and target"),
        ("1700000000,a,b\n1700000001,b,c\n", "may not be the ends"),
        ("time,local,remote,bps\n1.5,a,b,7\n2.5,b,c,7\n", "may not be the ends"),
        ("source,target,bandwidth\na,b,5\nb,c,5\nTotal,c,10\n", "line 4.*summary"),
        ("source,target,metric,value\na,b,rtt,5\na,b,loss,1\n", "several metrics"),
        ("source,target,latency\na,b,5\na,b,7\n", "again with other figures"),
        ("source,target,bandwidth (furlongs)\na,b,5\n", "no known unit of bandwidth"),
        ("source,target,BANDWIDTH (MB/S)\na,b,5\n", "no known unit of bandwidth"),
        ("source,target,bandwidth,unit\na,b,5,fast\n", "has unit, and it isn't clear"),
        ("source,target,p50 (ms)\na,b,5\n", "isn't clear which cost"),
        ("source,target,latency_min\na,b,5\n", "no known unit of latency"),
        ("source,target,bandwidth,ping\na,b,100,5\n", "has ping, and it isn't clear"),
        ("# bandwidth in Mbps\nsource,target,bandwidth\na,b,5\n", "Mbps in a title or a comment"),
        ("Links (Mbps / ms)\nsource,target,latency\na,b,5\nb,c,5\n", "ms in a title"),
        ("source,target,connected\na,b,1\nb,c,1\na,c,0\n", "line 4.*not linked"),
        (",a,b,All\na,0,4,4\nb,6,0,6\nAll,6,4,5\n", "a row and a column All"),
        ("source;target;latency\na;b;1.250\n", "decimal or thousands"),
        ('{"nodes": [1, 2], "links": []}', "nested JSON.*only JSON Lines"),
        ('[{"source": 1, "target": 2}]', "JSON array.*only JSON Lines"),
        ('{\n "a": 1\n}', "line 1 is no whole JSON object"),
    ],
)
def test_an_unknown_layout_of_links_is_refused(saved, text, message):
    with pytest.raises(QtdsgdError, match=message):
        read(saved(text))


@pytest.mark.parametrize(
    "text",
    [
        "node,Speed (samples/min)\na,600\nb,1200\n",
        "node,images_per_minute\na,600\nb,1200\n",
        "node,speed\n,k samples/s\na,0.01\nb,0.02\n",
        "node,speed,unit\na,10,img/s\nb,1200,samples/min\n",
        "round,a (1/s),b (samples/min)\n0,10,1200\n",
        "round,node2,node10\n0,10,20\n",
        "round,node10,node2\n0,20,10\n",
        json_lines({"node": "a", "speed": 10}, {"speed": 20.0, "node": "b"}),
    ],
)
def test_the_units_and_the_order_of_speeds(saved, text):
    assert read_speeds(saved(text)).speeds.tolist() == [pytest.approx([10, 20])]


@pytest.mark.parametrize("form", ANY_TEXT)
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("node,speed\na,~5\nb,50\nc,60\n", "'~5' is not a number"),
        ("a,~5\nb,50\nc,60\n", "neither a known header"),
        ("a\nb,50\nc,60\nd,70\n", "neither a known header"),
        ("slow\n50\n60\n", "one column, headed slow"),
        ("step,gpu0,gpu1,bleu\n0,52,56,2.3\n", "bleu among its nodes"),
        ("step,lyon,graz,train_loss\n0,52,56,2.3\n", "train_loss among its nodes"),
        ("step,a,b,c\n0,5,6,11\n1,7,2,9\n", "sum of the others"),
        ("node,speed\na,10\nb,20\nbatch_size,32\n", "batch_size among its nodes"),
        ("node,speed\na,10\nb,20\nTotal,30\n", "is a summary"),
        ("node,speed\na,10\nb,20\nc,40\nSumme,70\n", "is the sum"),
        ("node,phase,speed\na,train,1\na,test,5\nb,train,2\nb,test,6\n", "several kinds"),
        ("node,speed\na,10\nb,20\nc,35\nd,47\nSumme,112\nMittel,28\n", "Summe.*sum up"),
        ("node,speed\nn1,10\nn2,20\nn3,35\np95,34\n", "p95.*sum up"),
        ("node,speed\na,10\nb,20\nslowest,10\n", "slowest among its nodes"),
        ("node,speed\na,10\nb,20\nrack1 subtotal,30\n", "is a summary"),
        ("step,g0_speed,g0_watts,g1_speed,g1_watts\n0,5,90,6,80\n", "several columns for each"),
        ("# unit: images/min\nnode,speed\na,10\nb,20\n", "images/min in a title"),
        ("node,speed_ghz\na,2\nb,3\n", "in ghz"),
        ("node,steps_per_sec\na,10\nb,20\n", "Multiply steps"),
        ("node,speed,unit\na,10,s/it\nb,20,s/it\n", "in s/it"),
        ("node;speed\na;1.250\nb;980\n", "decimal or thousands"),
        (
            json_lines({"node": "a", "speed": 1}, {"node": "b", "speed": "x"}),
            "column 2 .speed.*'x'",
        ),
    ],
)
def test_an_unknown_layout_of_speeds_is_refused(saved, form, text, message):
    with pytest.raises(QtdsgdError, match=message):
        read_speeds(saved(ANY_TEXT[form](text)))


def test_a_node_that_is_named_like_the_others_is_no_sum(saved):
    assert read_speeds(saved("node,speed\na,10\nb,20\nc,30\nd,60\n")).speeds.shape == (1, 4)


def test_columns_of_failures_are_not_read_as_availability(saved):
    with pytest.raises(QtdsgdError, match="1 seems to mean down"):
        grid_of(**TASK, topology="ring", availability=saved("a_down,b_down\n0,1\n0,0\n"))


def test_a_graph_vouches_for_a_node_with_an_odd_name(saved):
    names = read_graph(saved("hub gpu0\nhub gpu1\n", "edges")).names
    assert read_speeds(saved("hub,gpu0,gpu1\n5,6,7\n"), names).speeds.tolist() == [[6, 7, 5]]


def test_availability_is_matched_to_the_names_of_the_speeds(saved):
    files = {"speeds": saved("lyon,graz\n5,6\n"), "availability": saved("graz,lyon\n1,0\n", "up")}
    (run,) = grid_of(**TASK | files, topology="ring").runs
    assert run.conditions.speeds.between(0, 1).tolist() == [[5, 6]]
    assert run.conditions.files.availability.tolist() == [[False, True]]


@pytest.mark.parametrize("figure", ["bandwidth", "latency"])
def test_a_link_without_a_figure_needs_the_flag(saved, figure):
    file = saved(f"source,target,{figure}\na,b,2\nb,c,\n")
    other = {"latency": 1} if figure == "bandwidth" else {"bandwidth": 7}
    with pytest.raises(QtdsgdError, match=f"1 of the run's 2 links.*b to c.*--{figure}"):
        grid_of(**TASK, **other, topology=file)
    (run,) = grid_of(**TASK, topology=file, bandwidth=7, latency=0).runs
    assert run.conditions.costs.link_rate == 7
