# Writes tests/reference/spc_pages.csv: for each help page of R's spc, a value at the settings of its
# example (where it has one), beside the jaxspc call that should give it.
# Usage: Rscript experiments/spc_pages.R > tests/reference/spc_pages.csv
library(spc)

rows <- list()

# Rows of one family share compiled programs. The {names} in both calls take each value given.
add <- function(name_of_page, ours, theirs, ..., tolerance = 1e-6) {
  cases <- if (...length()) expand.grid(..., stringsAsFactors = FALSE) else data.frame(none = 0)
  for (i in seq_len(nrow(cases))) {
    calls <- c(ours, theirs)
    for (name in names(cases)) {
      calls <- gsub(paste0("{", name, "}"), cases[i, name], calls, fixed = TRUE)
    }
    value <- sprintf("%.12g", eval(parse(text = calls[2])))
    rows[[length(rows) + 1]] <<- data.frame(family, page = name_of_page, jaxspc = calls[1], spc = calls[2], value, tolerance)
  }
}

family <- "cusum"
add("xcusum.arl", "arl(Cusum(0.5, 3), {mu})", "xcusum.arl(0.5, 3, {mu})", mu = c(0, 1.5))
add("xcusum.crit", "calibrate(Cusum(0.5), {a}).h", "xcusum.crit(0.5, {a})", a = c(500, 5000, 50000))
add("xcusum.crit.L0h", "calibrate(Cusum(h={h}), 100).k", "xcusum.crit.L0h(100, {h})", h = c(1, 3))
add("xcusum.crit.L0L1", "calibrate(Cusum(), 500, arl1={b}).h", "xcusum.crit.L0L1(500, {b})[2]", b = c(3, 7))
add("xcusum.ad", "arl(Cusum(0.5, 4.389), {mu}, start='steady')", "xcusum.ad(0.5, 4.389, {mu})", mu = c(0, 1))
add("xcusum.q", "run_length(Cusum(0.5, 3)).quantile({p})", "xcusum.q(0.5, 3, 0, {p})", p = c(0.05, 0.5, 0.95))
add("xcusum.sf", "run_length(Cusum(0.5, 3)).sf(1000)", "xcusum.sf(0.5, 3, 0, 1000)[1000]")
add("xDcusum.arl", "arl(Cusum(0.25, 8), Drift({d}, -{d}))",
    "xDcusum.arl(0.25, 8, {d}, mode='Knoth', with0=TRUE, r=50)", d = c(0.01, 0.5))

family <- "ewma"
add("xewma.arl", "arl(Ewma({l}, 2), {mu})", "xewma.arl({l}, 2, {mu}, sided='two')", l = c(0.5, 0.05), mu = c(0, 1))
add("xewma.arl.f", "arl(Ewma(0.1, 2.7, head_start=0.3 / (0.1 / 1.9) ** 0.5), 0.5)",
    "xewma.arl.f(0.1, 2.7, 0.5, sided='two')(0.3)")
add("xewma.crit", "calibrate(Ewma({l}), 250).limit", "xewma.crit({l}, 250, sided='two')", l = c(0.1, 0.25))
add("xewma.ad", "arl(Ewma(0.5, 3.071), 1, start='steady')", "xewma.ad(0.5, 3.071, 1, sided='two')")
add("xewma.ad", "arl(Ewma(0.5, 3.071), 1, start='cyclical')",
    "xewma.ad(0.5, 3.071, 1, sided='two', steady.state.mode='cyclical')")
add("xewma.q", "run_length(Ewma(0.2, 3.081)).quantile(0.5)", "xewma.q(0.2, 3.081, 0, 0.5)")
add("xewma.sf", "run_length(Ewma(0.2, 3.081)).sf(1000)", "xewma.sf(0.2, 3.081, 0, 1000, sided='two')[1000]")
add("xDewma.arl", "arl(Ewma(0.242, 2.994), Drift({d}))",
    "xDewma.arl(0.242, 2.994, {d}, sided='two', mode='Knoth')", d = c(0.01, 1))
add("xsresewma.arl", "arl(Ewma(0.1, 3.0578), {mu} * (1 + 5 * (0.7 / 1.3) ** 0.5) / 6)",
    "x.res.ewma.arl(0.1, 3.0578, {mu}, alpha=0.3, n=5)", mu = c(0.5, 1))

family <- "estimated"
plan <- "samples=20, size=5, estimator='pooled'"
add("xewma.arl.prerun", "estimated_arl(Ewma(0.2, 2.644), 0.5, {plan}).mean",
    "xewma.arl.prerun(0.2, 2.644, 0.5, size=20, df=80, estimated='both', qm.mu=70)", plan = plan, tolerance = 1e-5)
add("xewma.sf.prerun", "estimated_arl(Ewma(0.2, 2.644), {plan}).run_length.sf(100)",
    "xewma.sf.prerun(0.2, 2.644, 0, 100, sided='two', size=20, df=80, estimated='both', qm.mu=70)[100]",
    plan = plan, tolerance = 1e-5)
add("xewma.q.prerun", "estimated_arl(Ewma(0.2, 2.644), 1, {plan}).run_length.quantile(0.5)",
    "xewma.q.prerun(0.2, 2.644, 1, 0.5, size=20, df=80, estimated='both')", plan = plan)

family <- "shiryaev-roberts"
add("xgrsr.arl", "arl(ShiryaevRoberts(0.5, 5.966), {mu})", "xgrsr.arl(0.5, 5.966, {mu}, zr=-20, r=200)", mu = c(0, 1))
add("xgrsr.ad", "arl(ShiryaevRoberts(0.5, 5.966), 1, start='steady')", "xgrsr.ad(0.5, 5.966, 1, zr=-20, r=200)")
add("xgrsr.crit", "calibrate(ShiryaevRoberts(0.5), 500).h", "xgrsr.crit(0.5, 500, zr=-20, r=200)")
add("xDgrsr.arl", "arl(ShiryaevRoberts(0.5, 5.634), Drift(0.05))", "xDgrsr.arl(0.5, 5.634, 0.05, zr=-12, r=80)")

family <- "shewhart"
add("xshewhartrunsrules.arl", "arl(Shewhart(3, runs=[2]), {mu})", "xshewhartrunsrules.arl({mu}, type='12')", mu = c(0, 1))
add("xshewhartrunsrules.arl", "arl(Shewhart(3, runs='2-2s'), 1)", "xshewhartrunsrules.arl(1, type='15')")
add("xDshewhartrunsrules.arl", "arl(Shewhart(3 * 1.0747, runs=[2]), Drift(0.1))",
    "xDshewhartrunsrules.arl(0.1, c=1.0747, type='12')")
add("xshewhart.ar1.arl", "arl(Shewhart(3.09023), AR1({a}, {mu}))", "xshewhart.ar1.arl({a}, 3.09023, {mu})",
    a = c(0.4, -0.2), mu = c(0, 1))
add("imr.arl", "arl(Individuals({m}, 3), {mu})", "imr.arl({m}, 3, {mu}, 1)", m = c(2, 4), mu = c(0, 1), tolerance = 1e-5)
add("imr.RuRl_alone", "calibrate(Individuals(12, least_range=0.008), 110).moving_range",
    "imr.Ru_Rlgiven(0.008, 110)", tolerance = 1e-5)

family <- "student t"
add("xtcusum.arl", "arl(Cusum(0.5, 4), StudentT(10))", "xtcusum.arl(0.5, 4, 10, 0, r=100)")
add("xtewma.arl", "arl(Ewma(0.1, 3.022), StudentT(10))", "xtewma.arl(0.1, 3.022, 10, 0, r=150)")
add("xtewma.ad", "arl(Ewma(0.1, 3.022), StudentT(10, 1), start='steady')", "xtewma.ad(0.1, 3.022, 10, 1, sided='two', r=150)")
add("xtewma.sf", "run_length(Ewma(0.1, 3.022), StudentT(10)).sf(100)", "xtewma.sf(0.1, 3.022, 10, 0, 100, r=150)[100]")
add("xtewma.q", "run_length(Ewma(0.1, 3.022), StudentT(10)).quantile(0.5)", "xtewma.q(0.1, 3.022, 10, 0, 0.5, r=150)")

family <- "variance cusum"
add("scusum.arl", "arl(Cusum(1.46, 10), SampleVariance(1, {s}))", "scusum.arl(1.46, 10, {s}, 1, r=140, qm=60)",
    s = c(1, 1.5), tolerance = 1e-5)
add("scusum.crit", "calibrate(Cusum(1.46), 260.74, process=SampleVariance(1)).h",
    "scusum.crit(1.46, 260.74, 1, 1, r=140, qm=60)", tolerance = 1e-5)
add("scusums.arl", "arl(ShewhartCusum(1.4, 4, 4.5), SampleVariance(4, 1.2))",
    "scusums.arl(1.4, 4, 4.5, 1.2, 4, r=100, qm=60)", tolerance = 1e-5)

family <- "variance ewma"
band <- "EwmaBand(0.18, 0, 1.647, start=1)"
free <- "EwmaBand(0.18, 0, start=1)"
baseline <- "samples=100, process=SampleVariance(4)"
add("sewma.arl", "arl({band}, SampleVariance(4, {s}))", "sewma.arl(0.18, 0, 1.647, {s}, 4, r=60)", band = band, s = c(1, 1.2))
add("sewma.crit", "calibrate({free}, 250, process=SampleVariance(4)).upper", "sewma.crit(0.18, 250, 4, r=60)[2]", free = free)
add("sewma.crit", "calibrate(EwmaBand(0.1, start=1), 500, process=SampleVariance(4), unbiased=True).upper",
    "sewma.crit(0.1, 500, 4, sided='two', mode='unbiased', r=80)[2]", tolerance = 1e-5)
add("sewma.sf", "run_length({band}, SampleVariance(4)).sf(100)", "sewma.sf(100, 0.18, 0, 1.647, 1, 4, r=60)[100]", band = band)
add("sewma.q", "run_length({band}, SampleVariance(4)).quantile(0.5)", "sewma.q(0.18, 0, 1.647, 1, 4, 0.5)", band = band)
add("sewma.arl.prerun", "estimated_arl({band}, 1.2, {baseline}).mean",
    "sewma.arl.prerun(0.18, 0, 1.647, 1.2, 4, 400)", band = band, baseline = baseline, tolerance = 1e-5)
add("sewma.crit.prerun", "calibrate_guaranteed({free}, 250, 'mean', {baseline}).upper",
    "sewma.crit.prerun(0.18, 250, 4, 400)[2]", free = free, baseline = baseline, tolerance = 1e-5)
add("sewma.sf.prerun", "estimated_arl({band}, {baseline}).run_length.sf(100)",
    "sewma.sf.prerun(100, 0.18, 0, 1.647, 1, 4, 400)[100]", band = band, baseline = baseline, tolerance = 1e-5)
add("sewma.q.prerun", "estimated_arl({band}, {baseline}).run_length.quantile(0.5)",
    "sewma.q.prerun(0.18, 0, 1.647, 1, 4, 400, 0.5)", band = band, baseline = baseline)
add("lns2sewma.arl", "arl(LogEwma(0.05, 0, 0.136, sided='upper'), SampleVariance(4, {s}))",
    "lns2ewma.arl(0.05, 0, 0.136, {s}, 4, hs=0)", s = c(1, 1.2))
add("lns2ewma.crit", "calibrate(LogEwma(0.05, 0, sided='upper'), 200, process=SampleVariance(4)).upper",
    "lns2ewma.crit(0.05, 200, 4, cl=0, hs=0)[2]")

family <- "joint"
pair <- "Joint(Ewma(0.134, 2.883), EwmaBand(0.1, 0, 1.478, start=1)), MeanAndVariance(4)"
add("xsewma.arl", "arl({pair})", "xsewma.arl(0.134, 2.883, 0.1, 1.478, 4, 0, 1)", pair = pair, tolerance = 1e-5)
add("xsewma.crit", "calibrate(Joint(Ewma(0.134), EwmaBand(0.1, 0, start=1)), 252.3, process=MeanAndVariance(4)).mean_chart.limit",
    "xsewma.crit(0.134, 0.1, 252.3, 4)[1]", tolerance = 1e-5)
add("xsewma.sf", "run_length({pair}).sf(100)", "xsewma.sf(100, 0.134, 2.883, 0.1, 1.478, 4, 0, 1)[100]", pair = pair, tolerance = 1e-5)
add("xsewma.q", "run_length({pair}).quantile(0.5)", "xsewma.q(0.134, 2.883, 0.1, 1.478, 4, 0.5, 0, 1)", pair = pair)

family <- "multivariate"
add("mewma.arl", "arl(Mewma(0.1, 12.73), MultivariateNormal(4, {d}))", "mewma.arl(0.1, 12.73, 4, {d}^2, r=35)", d = c(0, 1),
    tolerance = 1e-5)
add("mewma.crit", "calibrate(Mewma(0.25), 500, process=MultivariateNormal(4)).h", "mewma.crit(0.25, 500, 4)")

family <- "counts"
add("pois.cusum.arl", "arl(Cusum(0.25, 9.75, head_start={i} / 4), Poisson(0.25))", "pois.cusum.arl(0.25, 1, 39, 4, i0={i})", i = c(0, 20))
add("pois.cusum.crit", "calibrate(Randomised(Cusum(0.25)), 430, process=Poisson(0.25)).gamma",
    "pois.cusum.crit(0.25, 1, 430, 4, rando=TRUE)[2]")
# Our k has two decimals.
add("pois.crit.L0L1", "calibrate(Cusum(), 500, arl1=10, process=Poisson(1)).k",
    "pois.cusum.crit.L0L1(1, 500, 10)$k", tolerance = 2e-2)
add("pois.ewma.arl", "arl(Ewma(0.27, 3.319, center=20, scale=20**0.5), Poisson(24))",
    "pois.ewma.arl(0.27, 3.319, 3.319, 20, 20, 24, N=1001)", tolerance = 3e-4)
add("pois.ewma.ad", "arl(Ewma(0.27, 3.319, center=20, scale=20**0.5), Poisson(24), start='steady', in_control=Poisson(20))",
    "pois.ewma.ad(0.27, 3.319, 3.319, 20, 24, mcdesign='transfer', N=1001)", tolerance = 3e-4)
add("pois.ewma.crit", "calibrate(Ewma(0.2), 351, process=Poisson(4)).limit", "pois.ewma.crit(0.2, 351, 4, 4, N=301)[1]",
    tolerance = 1e-3)
# Without memory nothing is rounded.
add("p.ewma.arl", "arl(ShewhartBand(-1, 27), Binomial(150, {p}))", "p.ewma.arl(1, 27, 150, {p}, 15)", p = c(0.1, 0.15))

# The test defines these two classes.
family <- "own classes"
add("phat.ewma.arl", "arl(DefectiveEwma(0.1, 0.0102), Normal({mu}, 0.2**0.5))",
    "phat.ewma.arl(0.1, 0.0102, {mu}, 5, 2 * pnorm(-3), N=60, qm=60)", mu = c(0.25, 0.5), tolerance = 1e-4)
# The tolerance is four standard errors.
add("xtshewhart.ar1.arl", "simulate(Shewhart(2), HeavyAR1(0.6, 10), key=0, runs=20_000).mean",
    "xtshewhart.ar1.arl(0.6, 2, 10)", tolerance = 0.028)

family <- "variants"
add("xgrsr.arl", "arl(ShiryaevRoberts(0.5, 3, barrier=0), 0.5 + 0.5 - 1)", "xgrsr.arl(1, 3, 0.5)")
add("xgrsr.arl", "arl(ShiryaevRoberts(1, 5.9, barrier=-1, start=2), 0.5)", "xgrsr.arl(1, 5.9, 0.5, zr=-1, hs=2, MPT=TRUE)")
add("pois.cusum.arl", "arl(CusumPair(5, 8, 3, 6, head_start_upper=4, head_start_lower={i}), Poisson(4))",
    "pois.cusum.arl(4, 5, 8, 1, i0=4, sided='two', km2=3, hm2=6, m2=1, i02={i})", i = c(0, 3))
add("scusum.arl", "arl(CusumPair(1.46, 3.9, 0.79, 3.7), SampleVariance(4))",
    "scusum.arl(1.46, 3.9, 1, 4, sided='two', k2=0.79, h2=3.7, r=100)")
add("scusum.crit", "calibrate(CusumPair(1.46, k_lower=0.79), 300, process=SampleVariance(4), unbiased=True).h_upper",
    "scusum.crit(1.46, 300, 1, 4, sided='two', k2=0.79, mode='unbiased', r=60)[2]", tolerance = 1e-5)
add("sewma.arl", "arl(PowerEwma(0.1, 0.75, 1.14, start=0.94), SampleVariance(4, 1.1))",
    "sewma.arl(0.1, 0.75, 1.14, 1.1, 4, s2.on=FALSE, hs=0.94, sided='two', r=60)")
# docs/coming-from-spc.md has the formulas for the residuals' mean and noncentrality.
add("xsresewma.arl", "arl(EwmaBand(0.1, 0, 1.5, start=1), NoncentralVariance(4, 0.8 * (0.5 * 0.6 * {mu} / 1.2) ** 2, 1.2))",
    "s.res.ewma.arl(0.1, 1.5, 1.2, mu={mu}, alpha=0.6, n=5, r=60)", mu = c(1, 3))
add("xsresewma.arl",
    "arl(Joint(Ewma(0.1, 3.0578), EwmaBand(0.1, 0, 1.54, start=1)), MeanAndVariance(4, 0.6, 1.2, noncentrality=0.04 / 1.44))",
    "xs.res.ewma.arl(0.1, 3.0578, 0.1, 1.54, 1, 1.2, alpha=0.6)", tolerance = 1e-5)
add("xsresewma.arl",
    "run_length(Ewma(0.1, 3.0578), Normal(0, 1.2)).pmf(SAMPLES) @ run_length(EwmaBand(0.1, 0, 1.54, start=1), SampleVariance(4, 1.2)).sf(SAMPLES)",
    "xs.res.ewma.pms(0.1, 3.0578, 0.1, 1.54, 0, 1.2)", tolerance = 1e-5)
add("imr.RuRl_alone", "calibrate(Individuals(12), 110, unbiased=True).least_range", "imr.RuRl_alone(110)[1]", tolerance = 1e-5)
add("xsewma.crit",
    "calibrate(Joint(Ewma(0.134), EwmaBand(0.1, start=1)), 252.3, process=MeanAndVariance(4), unbiased=True).spread_chart.upper",
    "xsewma.crit(0.134, 0.1, 252.3, 4, sided='two', mode='unbiased')[3]", tolerance = 2e-5)
early <- "probability='mean', false_alarm=0.2, horizon=100"
add("xewma.q.prerun", "calibrate_guaranteed(Ewma(0.2), {early}, samples=50, size=5, estimator='pooled').limit",
    "xewma.q.crit.prerun(0.2, 100, 0, 0.2, size=50, df=200, estimated='both')", early = early, tolerance = 1e-5)
add("sewma.q.prerun", "calibrate_guaranteed({free}, {early}, {baseline}).upper",
    "sewma.q.crit.prerun(0.18, 100, 0.2, 4, 400)[2]", free = free, early = early, baseline = baseline, tolerance = 1e-5)
# The tolerance is four standard errors.
add("phat.ewma.arl", "simulate(EstimatedDefectiveEwma(0.1, 0.04), MeanAndVariance(4, 0.5 * 5**0.5), key=0, runs=100_000).mean",
    "phat.ewma.arl(0.1, 0.04, 0.5, 5, 2 * pnorm(-3), type='estimated', N=30)", tolerance = 0.012)

table <- do.call(rbind, rows)
no_run_length <- c("dphat", "mewma.psi", "quadrature.nodes.weights", "tol.lim.fact")
on_integers <- c("euklid.ewma.arl", "tewma.arl")
stopifnot(setequal(sub(".Rd$", "", names(tools::Rd_db("spc"))), c(table$page, no_run_length, on_integers)))
write.csv(table, stdout(), row.names = FALSE)
