# Saves every data frame of metadat as write.csv does, and fits with metafor those that it can pool.
# Called by meta_metadat.py with a folder, which gets NAME.csv and metafor.json.
suppressMessages({library(metadat); library(metafor); library(jsonlite)})
folder <- commandArgs(TRUE)[1]

tables <- quote(escalc("RR", ai = ai, n1i = n1i, ci = ci, n2i = n2i, data = d))
given <- quote(d)
z <- quote(escalc("ZCOR", ri = ri, ni = ni, data = d))
odds <- quote(escalc("PLO", xi = xi, ni = ni, data = d))
rates <- quote(escalc("IRR", x1i = x1i, t1i = t1i, x2i = x2i, t2i = t2i, data = d))
rr <- function(d, a, m, c, n) escalc("RR", ai = d[[a]], n1i = d[[m]], ci = d[[c]], n2i = d[[n]], data = d)
cells <- function(d, a, b, c, e) escalc("RR", ai = d[[a]], bi = d[[b]], ci = d[[c]], di = d[[e]], data = d)
means <- function(d, measure) {
  escalc(measure, m1i = m1i, sd1i = sd1i, n1i = n1i, m2i = m2i, sd2i = sd2i, n2i = n2i, data = d)
}

effects <- c(
  sapply(c("anand1999", "egger2001", "graves2010", "hahn2001", "hine1989", "laopaiboon2015",
           "lau1992", "lee2004", "li2007", "linde2005", "nielweise2007"), function(n) tables),
  sapply(c("assink2016", "bangertdrowns2004", "hackshaw1998", "knapp2017", "konstantopoulos2011",
           "lehmann2018", "mccurdy2020", "michael2013", "raudenbush1985", "tannersmith2016"),
         function(n) given),
  sapply(c("cohen1981", "mcdaniel1994", "molloy2014"), function(n) z),
  sapply(c("debruin2009", "hannum2020", "pritz1997"), function(n) odds),
  sapply(c("hart1999", "nielweise2008"), function(n) rates),
  alist(
    axfors2021 = rr(d, "hcq_arm_event", "hcq_arm_total", "control_arm_event", "control_arm_total"),
    bakdash2021 = transform(d, yi = es.z, vi = vi.z),
    baskerville2012 = transform(d, yi = smd, vi = se^2),
    bcg = cells(d, "tpos", "tneg", "cpos", "cneg"),
    begg1989 = subset(d, trt == "BMT"),
    berkey1998 = subset(d, outcome == "PD"),
    bornmann2007 = rr(d, "waward", "wtotal", "maward", "mtotal"),
    bourassa1996 = cells(subset(d, sex == "combined"), "lh.le", "lh.re", "rh.le", "rh.re"),
    cannon2006 = rr(d, "ep1t", "nt", "ep1c", "nc"),
    colditz1994 = cells(d, "tpos", "tneg", "cpos", "cneg"),
    collins1985a = rr(d, "b.xti", "nti", "b.xci", "nci"),
    collins1985b = rr(d, "pre.xti", "pre.nti", "pre.xci", "pre.nci"),
    craft2003 = escalc("ZCOR", ri = ri, ni = ni, data = subset(d, var1 == "acog" & var2 == "perf")),
    crede2010 = escalc("ZCOR", ri = ri, ni = ni, data = subset(d, criterion == "grade")),
    curtis1998 = means(d, "ROM"),
    dagostino1998 = escalc("SMD", m1i = mt, sd1i = sdt, n1i = nt, m2i = mc, sd2i = sdc, n2i = nc,
                           data = subset(d, outcome == "rnic1")),
    damico2009 = rr(d, "xt", "nt", "xc", "nc"),
    dorn2007 = rr(d, "x.a", "n.a", "x.p", "n.p"),
    fine1993 = rr(d, "e2i", "nei", "c2i", "nci"),
    gibson2002 = means(d, "SMD"),
    hartmannboyce2018 = rr(d, "x.nrt", "n.nrt", "x.ctrl", "n.ctrl"),
    ishak2007 = transform(d, yi = y1i, vi = v1i),
    kalaian1996 = subset(d, outcome == "verbal"),
    kearon1998 = escalc("PLO", xi = tp, ni = np, data = subset(d, patients == "asymptomatic")),
    landenberger2005 = cells(d, "n.cbt.rec", "n.cbt.non", "n.ctrl.rec", "n.ctrl.non"),
    nakagawa2007 = escalc("ZCOR", ri = Correlation, ni = SampleSize, data = d),
    normand1999 = means(d, "MD"),
    riley2003 = subset(d, outcome == "DFS"),
    vanhowe1999 = cells(d, "non.pos", "non.neg", "cir.pos", "cir.neg"),
    viechtbauer2021 = rr(d, "xTi", "nTi", "xCi", "nCi"),
    white2020 = escalc("ZCOR", ri = r, ni = n, data = d),
    yusuf1985 = rr(subset(d, table == "6"), "ai", "n1i", "ci", "n2i")
  )
)
clusters <- c(assink2016 = "study", bakdash2021 = "SampleID", bornmann2007 = "study",
              bourassa1996 = "study", crede2010 = "studyid", curtis1998 = "paper",
              knapp2017 = "study", konstantopoulos2011 = "district", lehmann2018 = "Short_Title",
              mccurdy2020 = "article", tannersmith2016 = "studyid", white2020 = "study_id")

results <- list()
for (item in data(package = "metadat")$results[, "Item"]) {
  d <- get(item)
  if (!is.data.frame(d)) next
  name <- sub("dat.", "", item, fixed = TRUE)
  write.csv(d, file.path(folder, paste0(name, ".csv")))
  if (is.null(effects[[name]])) next
  e <- suppressWarnings(eval(effects[[name]]))
  e <- data.frame(yi = c(e$yi), vi = e$vi, g = if (name %in% names(clusters)) e[[clusters[name]]] else 0)
  e <- na.omit(e)
  e$row <- seq_len(nrow(e))
  fit <- function(method) {
    if (name %in% names(clusters)) {
      return(rma.mv(yi, vi, random = ~ 1 | g / row, data = e, method = method, sparse = TRUE))
    }
    control <- list(threshold = 1e-10, maxiter = 1e5, stepadj = 0.5)
    suppressWarnings(rma(yi, vi, data = e, method = method, control = control))
  }
  variances <- function(f) if (name %in% names(clusters)) f$sigma2 else f$tau2
  ml <- fit("ML")
  results[[name]] <- list(rows = ml$k, estimate = ml$beta[1], se = ml$se, loglik = c(logLik(ml)),
                          variances = I(variances(ml)), reml = I(variances(fit("REML"))))
}
write_json(results, file.path(folder, "metafor.json"), auto_unbox = TRUE, digits = NA)
