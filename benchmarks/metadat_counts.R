# Prints every two-arm count data set of the R package metadat as one CSV table.
library(metadat)

sets <- list()
add <- function(name, x1, n1, x2, n2, family = "binomial") {
  rows <- na.omit(data.frame(name, family, x1, n1, x2, n2))
  rows <- rows[rows$n1 > 0 & rows$n2 > 0, ]
  if (nrow(rows) >= 3) sets[[name]] <<- rows
}
named <- function(name) get(paste0("dat.", name))

for (name in c("anand1999", "egger2001", "graves2010", "hahn2001", "hine1989", "laopaiboon2015",
               "lau1992", "lee2004", "li2007", "linde2005", "nielweise2007"))
  with(named(name), add(name, ai, n1i, ci, n2i))
for (name in c("hart1999", "nielweise2008")) with(named(name), add(name, x1i, t1i, x2i, t2i, "poisson"))
with(dat.axfors2021, add("axfors2021", hcq_arm_event, hcq_arm_total, control_arm_event, control_arm_total))
with(dat.bcg, add("bcg", tpos, tpos + tneg, cpos, cpos + cneg))  # also dat.colditz1994
with(dat.bornmann2007, add("bornmann2007", waward, wtotal, maward, mtotal))
with(subset(dat.bourassa1996, sex == "combined"),
     add("bourassa1996", lh.le, lh.le + lh.re, rh.le, rh.le + rh.re))
with(dat.damico2009, add("damico2009", xt, nt, xc, nc))
with(dat.dorn2007, add("dorn2007", x.a, n.a, x.p, n.p))
with(dat.gibson2002, add("gibson2002", ai, ai + bi, ci, ci + di))
with(dat.hartmannboyce2018, add("hartmannboyce2018", x.nrt, n.nrt, x.ctrl, n.ctrl))
with(dat.kearon1998, add("kearon1998", tp, np, nn - tn, nn))
with(dat.landenberger2005,
     add("landenberger2005", n.cbt.rec, n.cbt.rec + n.cbt.non, n.ctrl.rec, n.ctrl.rec + n.ctrl.non))
with(dat.vanhowe1999, add("vanhowe1999", non.pos, non.pos + non.neg, cir.pos, cir.pos + cir.neg))
with(dat.viechtbauer2021, add("viechtbauer2021", xTi, nTi, xCi, nCi))

# Data with several outcomes give one set for each.
for (part in split(dat.yusuf1985, dat.yusuf1985$table))
  with(part, add(paste0("yusuf1985/", table[1]), ai, n1i, ci, n2i))
for (part in split(dat.dagostino1998, dat.dagostino1998$outcome))
  with(part, add(paste0("dagostino1998/", outcome[1]), xt, nt, xc, nc))
outcomes <- function(name, labels, x1, n1, x2, n2) {
  for (label in labels) {
    column <- function(pattern) named(name)[[sub("@", label, pattern)]]
    add(paste0(name, "/", label), column(x1), column(n1), column(x2), column(n2))
  }
}
outcomes("cannon2006", 1:6, "ep@t", "nt", "ep@c", "nc")
outcomes("collins1985a", c("b", "o", "d"), "@.xti", "nti", "@.xci", "nci")
outcomes("collins1985b", "pre", "@.xti", "pre.nti", "@.xci", "pre.nci")
outcomes("collins1985b", c("ped", "stb", "ned"), "@.xti", "fup.nti", "@.xci", "fup.nci")
outcomes("fine1993", 1:4, "e@i", "nei", "c@i", "nci")

# A network gives one set for each treatment against its commonest one.
network <- function(name, study, treatment, x, n) {
  arms <- na.omit(data.frame(study, treatment, x, n))
  reference <- names(which.max(table(arms$treatment)))
  for (other in setdiff(arms$treatment, reference)) {
    pairs <- merge(arms[arms$treatment == other, ], arms[arms$treatment == reference, ], by = "study")
    if (nrow(pairs)) with(pairs, add(paste0(name, "/", other), x.x, n.x, x.y, n.y))
  }
}
with(dat.baker2009, network("baker2009", id, treatment, exac, total))
with(dat.dogliotti2014, network("dogliotti2014", id, treatment, stroke, total))
with(dat.dong2013, network("dong2013", id, treatment, death, randomized))
with(dat.gurusamy2011, network("gurusamy2011", study, treatment, death, n))
with(dat.hasselblad1998, network("hasselblad1998", study, trt, xi, ni))
with(dat.linde2015, network("linde2015", id, c(treatment1, treatment2, treatment3),
                            c(resp1, resp2, resp3), c(n1, n2, n3)))
with(dat.pagliaro1992, network("pagliaro1992", study, trt, xi, ni))
with(dat.woods2010, network("woods2010", author, treatment, r, N))

write.csv(do.call(rbind, sets), row.names = FALSE)
