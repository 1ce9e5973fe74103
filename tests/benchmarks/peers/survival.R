# R's survival: `pyears LIVES.csv START END OUT.csv`, or `survfit SPELLS.csv AGE...`.
library(survival)
given <- commandArgs(TRUE)
report <- function(seconds, answer) {
  cat(sprintf('{"seconds": %f, "answer": [%s]}\n', seconds[["elapsed"]], paste(sprintf("%.17g", answer), collapse = ",")))
}

if (given[1] == "pyears") {
  lives <- read.csv(given[2], colClasses = c(birth = "Date", entry = "Date", death = "Date"), stringsAsFactors = TRUE)
  start <- as.Date(given[3])
  stop <- as.Date(given[4]) + 1
  lives$from <- pmax(lives$entry, start)
  lives$days <- as.numeric(pmin(lives$death + 1, stop, na.rm = TRUE) - lives$from)
  lives$died <- !is.na(lives$death)
  lives <- lives[lives$days > 0, ]
  new_years <- seq(start, stop, by = "year")
  seconds <- system.time({
    lives$age <- tcut(as.numeric(lives$from - lives$birth), 365.25 * (0:131), labels = 0:130)
    lives$year <- tcut(as.numeric(lives$from), as.numeric(new_years), labels = format(head(new_years, -1), "%Y"))
    cube <- pyears(Surv(days, died) ~ age + year + sex + region, lives, data.frame = TRUE)$data
  })
  write.csv(cube, given[5], row.names = FALSE)
  report(seconds, sum(cube$event))
} else {
  spells <- read.csv(given[2], colClasses = c("factor", "numeric", "numeric", "logical"))
  seconds <- system.time(curves <- survfit(Surv(entry_age, exit_age, died) ~ sex, spells, timefix = FALSE))
  report(seconds, summary(curves, times = as.numeric(given[-(1:2)]))$surv)
}
