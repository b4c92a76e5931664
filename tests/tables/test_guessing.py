"""A file with unknown headings is offered a --columns that fits it."""

import re

import pytest

from jaxlik import InputError

MEANS = "\nA,20,10.5,3.1,21,12.5,3.2\nB,30,11.5,4.1,31,12.5,4.2"
COUNTS = "\nA,4,20,7,30\nB,9,50,12,48"
RATIOS = "\nA,0.80,0.62,1.03\nB,0.66,0.49,0.89"


def offered(table):
    with pytest.raises(InputError) as caught:
        getattr(table, table.layout("effects", "counts"))()
    found = re.search(r'--columns "(.*?)"', str(caught.value))
    return found and found[1]


@pytest.mark.parametrize(
    ("content", "mapping"),
    [
        (f"study,n1,m1,s1,n2,m2,s2{MEANS}", "m1=m1,sd1=s1,n1=n1,m2=m2,sd2=s2,n2=n2"),
        (f"study,Nc,Mc,Sc,Ne,Me,Se{MEANS}", "m1=Me,sd1=Se,n1=Ne,m2=Mc,sd2=Sc,n2=Nc"),
        (f"study,Total,Mean,SD,Total,Mean,SD{MEANS}", "m1=#3,sd1=#4,n1=#2,m2=#6,sd2=#7,n2=#5"),
        (f"study,k,l,o,q,u,w{MEANS}", "m1=l,sd1=o,n1=k,m2=u,sd2=w,n2=q"),
        (
            f"trial,Placebo deaths,Placebo N,Drug deaths,Drug N{COUNTS}",
            "x1=Drug deaths,n1=Drug N,x2=Placebo deaths,n2=Placebo N",
        ),
        (f"study,r0,n0,r1,n1{COUNTS}", "x1=r1,n1=n1,x2=r0,n2=n0"),
        (f"study,events,n,events_c,n_c{COUNTS}", "x1=events,n1=n,x2=events_c,n2=n_c"),
        (f"study,evT,pyT,evC,pyC{COUNTS}", "x1=evT,t1=pyT,x2=evC,t2=pyC"),
        ("study,year,k,l,o,q\nA,1990,4,7,20,30\nB,1991,9,2,50,48", "x1=k,n1=o,x2=l,n2=q"),
        ("4,20,7,30\n9,50,12,48", "x1=#1,n1=#2,x2=#3,n2=#4"),
        (f"study,a,b,c,d{COUNTS}", "ai=a,bi=b,ci=c,di=d"),
        (f"study,BCG pos,BCG neg,pos,neg{COUNTS}", "ai=BCG pos,bi=BCG neg,ci=pos,di=neg"),
        ("study,nt,nc,ep1t,ep1c,ep2t,ep2c\nA,50,60,1,2,3,4", "x1=ep1t,n1=nt,x2=ep1c,n2=nc"),
        ("study,k,l,o,q,u,w\nA,20,10,3,21,12,4", None),
        ("study,cases,total\nA,4,20", "x=cases,n=total"),
        ("study,logHR,SE logHR\nA,-0.2,0.1", "y=logHR,se=SE logHR"),
        (f"study,estimate,lower,upper{RATIOS}", "ratio=estimate,lower=lower,upper=upper"),
        (f"study,OS_HR,OS_low,OS_high{RATIOS}", "ratio=OS_HR,lower=OS_low,upper=OS_high"),
        ("study,estimate,lower,upper\nA,2,1,3", None),
        ("study,k,l,o,q\nA,0.5,1.2,-3,4", None),
    ],
)
def test_the_offer_fits_the_file(read, content, mapping):
    assert offered(read(content)) == mapping


def test_the_offer_works_as_it_is_written(cli, tmp_path):
    (path := tmp_path / "a.csv").write_text(f"study,n1,m1,s1,n2,m2,s2{MEANS}")
    message = cli("rates", path).err
    assert "x1" not in message
    assert "jaxlik meta --measure md" in message
    mapping = re.search(r'--columns "(.*?)"', message)[1]
    outcome = cli("meta", path, "--columns", mapping, "--measure", "md", "--interest", "none")
    assert "interest must be one of" in outcome.err  # the file was read, and nothing is fitted
