# A made-up table as a .sas7bdat file.
# Run from the repository root: Rscript tests/data/sas.R   (needs haven)
d <- data.frame(
  SITEID = c("701", "703", "701"), CITY = c("Z\u00fcrich", "", "NA"),
  SEEN = as.Date(c("2024-03-05", NA, "1959-12-31")), DOSE = c(0, 2.5, haven::tagged_na("A"))
)
suppressWarnings(haven::write_sas(d, "tests/data/cases/files/typed.sas7bdat"))
