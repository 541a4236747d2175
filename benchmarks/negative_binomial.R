# Times MASS::glm.nb: Rscript negative_binomial.R data.csv
d <- read.csv(commandArgs(TRUE)[1])
formula <- reformulate(c(grep("^x", names(d), value = TRUE), "offset(log(time))"), "count")
seconds <- Inf
for (run in 1:3) seconds <- min(seconds, system.time(fit <- MASS::glm.nb(formula, d))[["elapsed"]])
cat(jsonlite::toJSON(list(seconds = seconds, coef = unname(coef(fit)[-1]), dispersion = 1 / fit$theta),
                     digits = 12, auto_unbox = TRUE))
