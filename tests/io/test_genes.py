import sys

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from cmeframework import CMEWarning, DataError, read_genes
from tests.shared_files import shared_file

pytestmark = pytest.mark.filterwarnings("error::cmeframework.CMEWarning")

COUNTS = {"Max": [0, 3, 1], "Oct4": [1250, 0, 2]}
FRAME = pd.DataFrame(COUNTS)
BARCODES = ["AAACCTGA-1", "AAACCTGC-1", "TTTGTCAT-1"]
IN_COLUMNS = FRAME.to_csv(index=False)
IN_ROWS = "gene,a,b,c\nMax,0,3,1\nOct4,1250,0,2\n"
SAME = {
    "no labels": IN_COLUMNS,
    "numbered cells": FRAME.to_csv(),
    "numbered cells in columns": FRAME.T.to_csv(),
    "barcodes": FRAME.set_axis(BARCODES).to_csv(),
    "barcodes in columns": FRAME.set_axis(BARCODES).T.to_csv(sep="\t"),
    "a corner that says gene": IN_ROWS,
    "a corner that says cell": "Cell ID,Max,Oct4\n7,0,1250\n9,3,0\n4,1,2\n",
    "as R writes it": '"cell1" "cell2" "cell3"\n"Max" 0 3 1\n"Oct4" 1250 0 2\n',
    "a title": "Counts; run 2,,,\n\n" + IN_ROWS,
    "semicolons": IN_ROWS.replace(",", ";").replace("1250", "1.250"),
    "floats": FRAME.astype(float).to_csv(index=False),
    "cell types": FRAME.assign(type=["L5", "L6", "L5"]).to_csv(index=False),
    "annotations": "# counted\nGeneid\tChr\tStrand\tLength\ta\tb\tc\n"
    "Max\t12\t-\t900\t0\t3\t1\nOct4\t17\t+\t80\t1250\t0\t2\n",
    "names beside symbols": "gene,name,a,b,c\nMax,factor,0,3,1\nOct4,other,1250,0,2\n",
}


@pytest.fixture
def genes(tmp_path):
    def read(content, species="M", **options):
        (tmp_path / "genes.csv").write_text(content, encoding="utf-8")
        return read_genes(tmp_path / "genes.csv", species, **options)

    return read


def counts(found, species="M"):
    return {gene: snapshots.frame[species].tolist() for gene, snapshots in found.items()}


@pytest.mark.parametrize("form", SAME)
def test_either_way_round(genes, form):
    found = genes(SAME[form])
    assert counts(found) == COUNTS and found["Max"].frame["time"].tolist() == [0, 0, 0]


@pytest.mark.parametrize("frame", [FRAME, FRAME.set_axis(BARCODES), FRAME.T, FRAME.set_axis(BARCODES).T])
def test_a_data_frame(frame):
    assert counts(read_genes(frame, "M")) == COUNTS


def test_a_workbook(workbook):
    rows = [["Run 2"], ["gene", "a", "b", "c"], *([gene, *row] for gene, row in COUNTS.items())]
    assert counts(read_genes(workbook(notes=[["Neurons"]], counts=rows), "M")) == COUNTS


def test_labels_that_show_no_way_round_need_an_answer(genes):
    content = IN_ROWS.replace("gene", "")
    with pytest.raises(DataError, match=r"rows \('Max'.*columns \('a'.*`genes_in`"):
        genes(content)
    assert counts(genes(content, genes_in="rows")) == COUNTS
    assert counts(genes(content, genes=["Oct4"])) == {"Oct4": COUNTS["Oct4"]}
    assert counts(genes(content, genes_in="columns"))["a"] == [0, 1250]


def test_one_gene(genes):
    assert counts(genes("Max\n0\n3\n1\n")) == {"Max": [0, 3, 1]}


def test_layers_in_the_names(genes):
    found = genes(",a,b\nMax_unspliced,1,2\nMax_spliced,3,4\n", {"U": "unspliced", "S": "spliced"})
    assert found["Max"].frame.to_dict("list") == {"time": [0, 0], "U": [1, 2], "S": [3, 4]}


def test_the_neurons():
    path = shared_file("data", "neurons_40_genes.csv")
    found, table = read_genes(path, {"U": "unspliced", "S": "spliced"}), pd.read_csv(path)
    assert len(found) == 40 and "40 genes in 728 cells" in repr(found)
    assert counts(found, "U") == {gene: table[f"{gene}_unspliced"].tolist() for gene in found}


def test_values_of_each_cell(genes):
    content = FRAME.assign(Time=[0, 5, 5], capture=[0.25, 0.125, 0.5]).to_csv(index=False)
    found = genes(content, per_cell=["capture"])
    assert counts(found) == COUNTS
    assert found.cells.to_dict("list") == {"capture": [0.25, 0.125, 0.5], "time": [0, 5, 5]}
    assert genes(content, per_cell=["capture"], time=9).cells["time"].tolist() == [9] * 3
    assert genes(content.replace("Time", "h"), genes=["Max"], time="h").cells["time"].tolist() == [0, 5, 5]


def test_a_histogram_is_never_one_cell_a_row(genes):
    content = FRAME.assign(n_cells=[10, 5, 1]).to_csv(index=False)
    with pytest.raises(DataError, match=r"'n_cells' looks like numbers of cells.*`weights`"):
        genes(content, genes=["Max"])
    assert "16 cells" in repr(genes(content, weights="n_cells")["Max"])


def test_totals_are_neither_genes_nor_cells(genes):
    with pytest.warns(CMEWarning, match="'Total' is left out"):
        found = genes("gene,a,b,c,Total\nMax,0,3,1,4\nOct4,1250,0,2,1252\nTotal,1250,3,3,1256\n")
    assert counts(found) == COUNTS


def test_a_total_without_a_label_draws_a_warning(genes):
    with pytest.warns(CMEWarning, match="last cell.*sum of the others"):
        genes("Max,Oct4\n1,2\n0,7\n3,1\n2,2\n6,12\n")


def test_a_name_that_became_a_date_draws_a_warning(genes):
    with pytest.warns(CMEWarning, match="into the date '4-Oct'"):
        genes(IN_ROWS.replace("Oct4", "4-Oct"))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (IN_ROWS.replace("3", "0.693"), {}, r"row 2, column 'b': '0.693' is no count.*normalised"),
        (IN_COLUMNS.replace("3", "-3"), {}, r"row 3, column 'Max': '-3' is no count"),
        (IN_COLUMNS.replace("3", "x"), {}, r"row 3, column 'Max': 'x' is no number"),
        (IN_ROWS.replace("3", "x"), {}, r"row 2, column 'b': 'x' is no number"),
        (IN_ROWS.replace("Oct4", "Max"), {}, "2 genes named 'Max'"),
        (IN_ROWS.removesuffix(",2\n"), {}, "row 3 has 3 cells"),
        (IN_ROWS, {"genes": ["Oct3"]}, "Did you mean 'Oct4'"),
        (IN_ROWS, {"species": {"S": "spliced"}}, "no names like 'Gene_spliced'"),
        ("A_u,A_s,B_u\n1,2,3\n", {"species": {"U": "u", "S": "s"}}, "layer 's', has no gene 'B'"),
        (IN_COLUMNS, {"per_cell": ["capture"]}, "no values named 'capture'"),
        (IN_COLUMNS, {"genes_in": "rows"}, "numbers in its first column"),
        (IN_COLUMNS, {"time": -1}, "before the start"),
        ("1,2\n3,4\n", {}, "row of names"),
        ("Max,0,3\nOct4,1,2\n", {}, "row of names"),
        ("Max,Oct4\n", {}, "no table of counts"),
    ],
)
def test_what_is_unclear_is_refused(genes, content, options, message):
    with pytest.raises(DataError, match=message):
        genes(content, **options)


@pytest.fixture
def annotated():
    anndata = pytest.importorskip("anndata")
    cells = pd.DataFrame({"time": pd.Categorical([0, 5, 5]), "capture": 0.5}, BARCODES)
    layers = {"spliced": sparse.csr_matrix(FRAME.to_numpy()), "unspliced": 2 * FRAME.to_numpy()}
    data = anndata.AnnData(FRAME.to_numpy(), cells, pd.DataFrame(index=list(COUNTS)), layers=layers)
    data.raw = data.copy()
    data.X = np.log1p(data.X)
    return data


def test_anndata_with_its_layers(annotated, tmp_path):
    annotated.write_h5ad(tmp_path / "cells.h5ad")
    found = read_genes(tmp_path / "cells.h5ad", {"U": "unspliced", "S": "spliced"}, per_cell=["capture"])
    assert counts(found, "S") == COUNTS and counts(found, "U")["Max"] == [0, 6, 2]
    assert found.cells.to_dict("list") == {"capture": [0.5] * 3, "time": [0, 5, 5]}
    assert counts(read_genes(annotated[:, ["Oct4"]], {"M": "raw"})) == {"Oct4": COUNTS["Oct4"]}


def test_normalised_anndata_is_refused(annotated):
    with pytest.raises(DataError, match=r"layer 'X': gene 'Max' has 1.38.*spliced"):
        read_genes(annotated, "M")
    with pytest.raises(DataError, match="Did you mean 'spliced'"):
        read_genes(annotated, {"M": "splice"})


def test_a_damaged_h5ad_file_and_a_missing_extra(annotated, tmp_path, monkeypatch):
    annotated.write_h5ad(path := tmp_path / "cells.h5ad")
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(DataError, match="damaged"):
        read_genes(path, "M")
    monkeypatch.setitem(sys.modules, "anndata", None)
    with pytest.raises(DataError, match=r"cmeframework\[anndata\]"):
        read_genes(path, "M")
