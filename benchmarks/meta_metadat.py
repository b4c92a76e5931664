"""Runs `jaxlik meta` on metadat's data frames as write.csv saves them, and compares with metafor.

    python benchmarks/meta_metadat.py [FOLDER [NAME ...]]

It needs R with metadat, metafor and jsonlite. FOLDER keeps R's files for the next run.
"""

import contextlib
import io
import json
import shlex
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from jaxlik.cli.app import run

PLAIN = """anand1999 bangertdrowns2004 bcg colditz1994 egger2001 graves2010 hackshaw1998 hahn2001
hart1999 hine1989 laopaiboon2015 lau1992 lee2004 li2007 michael2013 nielweise2007 nielweise2008
raudenbush1985"""


def counts(x1, n1, x2, n2):
    return f"--columns x1={x1},n1={n1},x2={x2},n2={n2}"


def cells(a, b, c, d):
    return f"--columns ai={a},bi={b},ci={c},di={d}"


OPTIONS = dict.fromkeys(PLAIN.split(), "") | {
    "assink2016": "--cluster study",
    "axfors2021": counts(
        "hcq_arm_event", "hcq_arm_total", "control_arm_event", "control_arm_total"
    ),
    "bakdash2021": "--columns y=es.z,v=vi.z --cluster SampleID",
    "baskerville2012": "--columns y=smd",
    "begg1989": "--where trt=BMT",
    "berkey1998": "--where outcome=PD",
    "bornmann2007": counts("waward", "wtotal", "maward", "mtotal") + " --cluster study",
    "bourassa1996": cells("lh.le", "lh.re", "rh.le", "rh.re")
    + " --where sex=combined --cluster study",
    "cannon2006": counts("ep1t", "nt", "ep1c", "nc"),
    "cohen1981": "--measure zcor",
    "collins1985a": counts("b.xti", "nti", "b.xci", "nci") + " --drop-missing",
    "collins1985b": counts("pre.xti", "pre.nti", "pre.xci", "pre.nci"),
    "craft2003": "--measure zcor --where var1=acog --where var2=perf --drop-missing",
    "crede2010": "--measure zcor --where criterion=grade --cluster studyid",
    "curtis1998": "--measure rom --cluster paper",
    "dagostino1998": "--measure smd --columns m1=mt,sd1=sdt,n1=nt,m2=mc,sd2=sdc,n2=nc "
    "--where outcome=rnic1",
    "damico2009": counts("xt", "nt", "xc", "nc"),
    "debruin2009": "--measure plo",
    "dorn2007": counts("x.a", "n.a", "x.p", "n.p"),
    "fine1993": counts("e2i", "nei", "c2i", "nci"),
    "gibson2002": "--measure smd --drop-missing",
    "hannum2020": "--measure plo",
    "hartmannboyce2018": counts("x.nrt", "n.nrt", "x.ctrl", "n.ctrl"),
    "ishak2007": "--columns y=y1i,v=v1i --drop-missing",
    "kalaian1996": "--where outcome=verbal",
    "kearon1998": "--measure plo --columns x=tp,n=np --where patients=asymptomatic --drop-missing",
    "knapp2017": "--cluster study",
    "konstantopoulos2011": "--cluster district",
    "landenberger2005": cells("n.cbt.rec", "n.cbt.non", "n.ctrl.rec", "n.ctrl.non"),
    "lehmann2018": "--cluster Short_Title",
    "linde2005": "--drop-missing",
    "mccurdy2020": "--cluster article",
    "mcdaniel1994": "--measure zcor",
    "molloy2014": "--measure zcor",
    "nakagawa2007": "--measure zcor",
    "normand1999": "--measure md",
    "pritz1997": "--measure plo",
    "riley2003": "--where outcome=DFS",
    "tannersmith2016": "--cluster studyid",
    "vanhowe1999": cells("non.pos", "non.neg", "cir.pos", "cir.neg"),
    "viechtbauer2021": counts("xTi", "nTi", "xCi", "nCi"),
    "white2020": "--measure zcor --cluster study_id",
    "yusuf1985": "--where table=6 --drop-missing",
}
TOLERANCE = 1e-3


def command(path, options):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        code = run(["meta", str(path), "--json", *shlex.split(options)])
    return json.loads(out.getvalue()) if code == 0 else err.getvalue().strip()


def compare(result, peer):
    """The largest difference: of the mean and its s.e. in s.e., of variances relative to all."""
    names = [name for name in ("tau2", "omega2") if name in result["estimates"]]
    total = sum(peer["reml"]) + peer["se"] ** 2
    ml = np.array([result["estimates"][name] for name in names], float)
    reml = np.array([result["heterogeneity"][f"{name}_reml"] for name in names], float)
    differences = [
        result["studies"] - peer["rows"],
        result["loglik"] - peer["loglik"],
        (result["estimates"]["Intercept"] - peer["estimate"]) / peer["se"],
        result["se"]["Intercept"] / peer["se"] - 1,
        *(ml - peer["variances"]) / total,
        *(reml - peer["reml"]) / total,
    ]
    return np.abs(differences).max()


def main(folder, names):
    if not (folder / "metafor.json").exists():
        folder.mkdir(exist_ok=True)
        subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), folder], check=True)
    metafor, agreed = json.loads((folder / "metafor.json").read_text()), 0
    paths = [path for path in sorted(folder.glob("*.csv")) if not names or path.stem in names]
    for path in paths:
        name, start = path.stem, time.process_time()
        result = command(path, OPTIONS.get(name, ""))
        if isinstance(result, str):
            print(f"{name}: {result.replace(str(path), 'FILE')}", flush=True)
            continue
        row = result["tests"][result["recommended"]]
        difference = compare(result, metafor[name]) if name in metafor else np.nan
        complete = None not in (row["pvalue"], row["lower"], row["upper"])
        agreed += (agrees := bool(difference < TOLERANCE) and complete)
        print(
            f"{name}: {'agrees' if agrees else 'DIFFERS'} ({difference:.0e}), {result['studies']} "
            f"rows, {time.process_time() - start:.1f} CPU s, "
            f"notes {[note['code'] for note in result['notes']]}",
            flush=True,
        )
    print(f"{agreed} of {len(paths)} are analysed with options alone and agree with metafor")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1] if sys.argv[1:] else scratch), sys.argv[2:])
