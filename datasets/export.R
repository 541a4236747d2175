# Writes the CSV files in this folder from the R packages survival, MASS and geepack.
# On Debian: apt-get install r-cran-survival r-cran-mass r-cran-geepack
# Run from the repository root: Rscript datasets/export.R
library(survival)

tables <- list(
  bladder1 = bladder1, cgd = cgd, rhDNase = rhDNase, valveSeat = valveSeat, rats2 = rats2,
  epil = MASS::epil, respiratory = geepack::respiratory
)
for (name in names(tables)) {
  write.csv(tables[[name]], file.path("datasets", paste0(name, ".csv")), row.names = FALSE, na = "")
}
