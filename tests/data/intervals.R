# GEE fits, rank tests and the Ghosh-Lin mean, from geepack, coin and mets.
# Run from the repository root: Rscript tests/data/intervals.R
suppressMessages({library(geepack); library(coin); library(mets)})
d <- respiratory
d$subject <- as.integer(factor(100 * d$center + d$id))
totals <- aggregate(outcome ~ subject + treat + center, d, sum)
d <- d[(d$subject + 3 * d$visit) %% 7 != 0, ]
form <- outcome ~ treat + age + baseline

# geepack divides by the number of pairs, and SAS by that less the number of parameters.
sas_correlation <- function(fit, kind) {
  e <- matrix(NA, max(d$subject), 4)
  e[cbind(d$subject, d$visit)] <- residuals(fit, "pearson")
  p <- length(coef(fit))
  pairs <- crossprod(!is.na(e))
  products <- crossprod(replace(e, is.na(e), 0)) / (sum(e^2, na.rm = TRUE) / (nrow(d) - p))
  lag <- abs(row(pairs) - col(pairs))
  pooled <- function(cells) sum(products[cells]) / (sum(pairs[cells]) - p)
  r <- switch(kind,
    exchangeable = pooled(upper.tri(lag)) + 0 * lag,
    ar1 = pooled(upper.tri(lag) & lag == 1)^lag,
    unstructured = products / (pairs - p)
  )
  replace(r, lag == 0, 1)
}
report <- function(fit) list(coef = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))))
gee <- list()
for (family in c("binomial", "poisson")) for (kind in c("exchangeable", "ar1", "unstructured")) {
  fit <- glm(form, family, d)
  for (step in 1:15) {
    r <- sas_correlation(fit, kind)
    fit <- geeglm(form, family, d, id = subject, corstr = "fixed",
                  zcor = fixed2Zcor(r, d$subject, d$visit), control = geese.control(epsilon = 1e-12))
  }
  own <- if (kind != "unstructured") {
    report(geeglm(form, family, d, id = subject, waves = visit, corstr = kind))
  }
  gee[[length(gee) + 1]] <- c(report(fit), list(family = family, kind = kind, r = r, own = own))
}

totals$score <- ave(totals$outcome, totals$center, FUN = function(v) rank(v) / (length(v) + 1))
ranks <- list(
  wilcoxon = statistic(wilcox_test(outcome ~ treat, totals)),
  van_elteren = statistic(independence_test(score ~ treat | factor(center), totals)),
  kruskal = statistic(kruskal_test(outcome ~ factor(subject %% 3), totals))
)

set.seed(1)
simulated <- do.call(rbind, lapply(1:150, function(id) {
  frailty <- rgamma(1, 2, 2)
  ends <- c(rexp(1, 0.3 * frailty), runif(1, 1, 4))
  stop <- round(c(sort(runif(rpois(1, frailty * min(ends)), 0, min(ends))), min(ends)), 8)
  last <- seq_along(stop) == length(stop)
  data.frame(id, start = c(0, head(stop, -1)), stop, event = 1 * !last, died = 1 * (last & ends[1] < ends[2]))
}))
write.csv(simulated, "tests/data/deaths.csv", row.names = FALSE)
curve <- recurrentMarginal(phreg(Surv(start, stop, event) ~ cluster(id), simulated),
                           phreg(Surv(start, stop, died) ~ cluster(id), simulated))
at <- findInterval(c(0.5, 1.5, 3), curve$times)
ghosh_lin <- list(times = c(0.5, 1.5, 3), mean = curve$mu[at], se = curve$se.mu[at])

jsonlite::write_json(list(gee = gee, ranks = ranks, ghosh_lin = ghosh_lin), "tests/data/intervals.json",
                     digits = 12, auto_unbox = TRUE, null = "null")
