# Writes cochrane_measures.json: metafor's effects and standard errors for made-up trials.
library(metafor)
counts <- rbind(c(18, 0, 40, 60, 30), c(70, 45, 100, 60, 110), c(6, 4, 22, 51, 14), c(70, 44, 95, 62, 108))
means <- rbind(c(12.5, 10.25, 6.5, 11.75, 13.4), c(3.1, 2.8, 1.2, 4.2, 3.6), c(40, 8, 30, 120, 61),
               c(14.2, 13.1, 6.1, 12, 15.9), c(3.4, 3, 1.4, 4.1, 3.9), c(42, 9, 31, 118, 60))
out <- list(counts = counts, means = means)
pair <- function(found) list(y = as.vector(found$yi), se = sqrt(found$vi))
for (m in c("RR", "OR", "RD", "PETO"))
  out[[m]] <- pair(escalc(m, ai = counts[1, ], n1i = counts[2, ], ci = counts[3, ], n2i = counts[4, ],
                          add = if (m == "PETO") 0 else 0.5))
for (m in c("MD", "SMD", "ROM"))
  out[[m]] <- pair(escalc(m, m1i = means[1, ], sd1i = means[2, ], n1i = means[3, ],
                          m2i = means[4, ], sd2i = means[5, ], n2i = means[6, ]))
jsonlite::write_json(out, "cochrane_measures.json", digits = NA)
