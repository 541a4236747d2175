# Simulates start-stop data with ties, gaps, delayed entry, strata, weights, clusters and a
# time-varying covariate, and records what R's survival package makes of it.
# Run from the repository root: Rscript tests/data/coxph.R   (needs survival and jsonlite)
library(survival)
set.seed(1)

one_subject <- function(id) {
  days <- seq(sample(0:6, 1, prob = c(6, rep(1, 6))), sample(15:40, 1))
  start <- head(days, -1)
  arm <- sample(c("a", "b", "c"), 1)
  age <- round(rnorm(1, 50, 10))
  dose <- round(rnorm(3), 2)[findInterval(start, sort(sample(1:35, 2))) + 1]
  rate <- 0.08 * rgamma(1, 2, 2) * exp(0.4 * (arm == "b") + 0.02 * (age - 50) + 0.3 * dose)
  rows <- data.frame(
    id = id, start = start, stop = start + 1, event = rbinom(length(start), 1, pmin(rate, 0.9)),
    arm = arm, age = age, dose = dose, site = c("north", "south", "west")[id %% 3 + 1],
    centre = (id - 1) %/% 4, weight = round(runif(1, 0.3, 3), 2)
  )
  rows <- rows[!(rows$start %in% (sample(8:45, 1) + 0:3)), ]
  n <- nrow(rows)
  run <- cumsum(c(TRUE, rows$event[-n] == 1 | diff(rows$dose) != 0 | diff(rows$start) != 1))
  merged <- rows[!duplicated(run, fromLast = TRUE), ]
  merged$start <- rows$start[!duplicated(run)]
  merged
}
d <- do.call(rbind, lapply(1:80, one_subject))
write.csv(d, "tests/data/coxph.csv", row.names = FALSE)

times <- c(5, 12, 20, 30)
new <- data.frame(arm = "b", age = 45, dose = 0.5, site = "south")
results <- list()
for (ties in c("breslow", "efron")) for (extras in c(FALSE, TRUE)) {
  d$w <- if (extras) d$weight else 1
  d$unit <- if (extras) d$centre else d$id
  form <- Surv(start, stop, event) ~ arm + age + dose
  if (extras) form <- update(form, . ~ . + strata(site))
  fit <- coxph(form, d, weights = w, cluster = unit, ties = ties, model = TRUE, eps = 1e-11)
  plain <- coxph(form, d, weights = w, ties = ties, robust = FALSE, model = TRUE, eps = 1e-11)
  curve <- summary(survfit(plain, new), times = times)
  without <- t(sapply(unique(d$unit), function(u)
    coef(coxph(form, d[d$unit != u, ], weights = w, ties = ties, robust = FALSE, eps = 1e-11))))
  # The score test for dose * time, from the residuals of the larger model at the smaller fit.
  long <- survSplit(Surv(start, stop, event) ~ ., d, cut = 1:40)
  long$trend <- long$dose * long$stop
  larger <- coxph(update(form, . ~ . + trend), long, weights = w, ties = ties, robust = FALSE,
                  init = c(coef(fit), 0), iter.max = 0, model = TRUE)
  shifts <- residuals(larger, "dfbeta", collapse = long$unit, weighted = TRUE)[, 5]
  results[[length(results) + 1]] <- list(
    ties = ties, extras = extras, coef = unname(coef(fit)), covariance = fit$var,
    naive_covariance = fit$naive.var, log_likelihood = fit$loglik[2],
    score_test = c(fit$rscore), wald_test = c(fit$wald.test),
    martingale = c(rowsum(residuals(fit), d$id)),
    score_residuals = unname(rowsum(residuals(fit, "score", weighted = FALSE), d$id)),
    times = times, mean = curve$cumhaz, naive_se = curve$std.chaz,
    jackknife = unname(cov(without)) * (nrow(without) - 1)^2 / nrow(without),
    trend_test = sum(shifts)^2 / sum(shifts^2),
    concordance = if (!extras) unname(concordance(fit)$concordance)
  )
}
jsonlite::write_json(results, "tests/data/coxph.json", digits = 12, auto_unbox = TRUE, null = "null")
