# Times one gamma frailty fit in survival: Rscript frailty.R data.csv
library(survival)
d <- read.csv(commandArgs(TRUE)[1])
formula <- reformulate(c(paste0("x", 0:9), "frailty(id)"), quote(Surv(start, stop, event)))
start <- Sys.time()
fit <- coxph(formula, d, ties = "breslow", control = coxph.control(timefix = FALSE))
result <- list(seconds = as.numeric(Sys.time() - start, units = "secs"), coef = unname(coef(fit))[1:10])
cat(jsonlite::toJSON(result, digits = 12, auto_unbox = TRUE))
