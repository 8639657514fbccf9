# Writes tests/reference/spc.csv: values from R's spc at a converged resolution, each beside the
# jaxspc call that should give it.  Usage: Rscript experiments/spc_reference.R > tests/reference/spc.csv
library(spc)

rows <- list()

# Fills the {names} of both calls from every combination of the values given.
add <- function(family, ours, theirs, ..., tolerance = 1e-6) {
  cases <- expand.grid(..., stringsAsFactors = FALSE)
  for (i in seq_len(nrow(cases))) {
    calls <- c(ours, theirs)
    for (name in names(cases)) {
      calls <- gsub(paste0("{", name, "}"), cases[i, name], calls, fixed = TRUE)
    }
    value <- sprintf("%.12g", eval(parse(text = calls[2])))
    rows[[length(rows) + 1]] <<- data.frame(family, jaxspc = calls[1], spc = calls[2], value, tolerance)
  }
}

add("cusum", "arl(Cusum({k}, {h}, head_start={hs}), {mu})", "xcusum.arl({k}, {h}, {mu}, hs={hs}, r=100)",
    k = c(0.25, 1), h = c(3, 6), hs = c(0, 1.5), mu = c(0, 1))
add("cusum", "arl(Cusum(0.5, {h}, sided='two', head_start={hs}), {mu})",
    "xcusum.arl(0.5, {h}, {mu}, hs={hs}, sided='two', r=100)", h = c(4, 5), hs = c(0, 2), mu = c(0, 0.5, -2))
add("cusum", "arl(Cusum({k}, 4), {mu}, start='steady')", "xcusum.ad({k}, 4, {mu}, r=100)",
    k = c(0.25, 0.75), mu = c(0, 0.5, 2))
add("cusum", "calibrate(Cusum({k}), {a}).h", "xcusum.crit({k}, {a}, r=100)", k = c(0.25, 0.5, 1), a = c(100, 1000))
add("distribution", "run_length(Cusum(0.5, 4), {mu}).sf({n})", "xcusum.sf(0.5, 4, {mu}, {n}, r=100)[{n}]",
    mu = c(0, 1), n = c(2, 10, 100, 400))
add("distribution", "run_length(Cusum(0.5, 4), {mu}).quantile({p})", "xcusum.q(0.5, 4, {mu}, {p}, r=100)",
    mu = c(0, 1), p = c(0.05, 0.5, 0.95))
add("distribution", "run_length(Ewma(0.1, 2.7, limits='exact'), {mu}).sf({n})",
    "xewma.sf(0.1, 2.7, {mu}, {n}, sided='two', limits='vacl', r=100)[{n}]", mu = c(0, 0.5), n = c(1, 10, 200))
add("ewma", "arl(Ewma({l}, {c}), {mu})", "xewma.arl({l}, {c}, {mu}, sided='two', r=300)",
    l = c(0.002, 0.05, 0.25), c = c(2, 3), mu = c(0, 0.5, 2))
add("ewma", "arl(Ewma({l}, 2.8), {mu}, start='steady')", "xewma.ad({l}, 2.8, {mu}, sided='two', r=100)",
    l = c(0.1, 0.4), mu = c(0, 0.5, 2))
add("ewma", "calibrate(Ewma({l}), {a}).limit", "xewma.crit({l}, {a}, sided='two', r=100)",
    l = c(0.1, 0.4), a = c(100, 1000))
add("reflected ewma", "arl(Ewma({l}, 2.5, sided='upper', barrier={zr}, head_start={hs}), {mu})",
    "xewma.arl({l}, 2.5, {mu}, zr={zr}, hs={hs}, r=100)", l = c(0.1, 0.3), zr = c(0, -2), hs = c(0, 1), mu = c(0, 1))
add("reflected ewma", "arl(Ewma({l}, 2.5, sided='upper'), {mu})", "xewma.arl({l}, 2.5, {mu}, zr=-10, r=200)",
    l = c(0.2, 0.3), mu = c(0, 0.5, 1))
add("exact limits", "arl(Ewma({l}, {c}, limits='exact'), {mu})",
    "xewma.arl({l}, {c}, {mu}, sided='two', limits='vacl', r=100)", l = c(0.1, 0.3), c = c(2.5, 3), mu = c(0, 0.5, 1, 3))
add("crosier", "arl(CrosierCusum({k}, {h}), {mu})", "xcusum.arl({k}, {h}, {mu}, sided='Crosier', r=60)",
    k = c(0.25, 0.5, 1), h = c(2.5, 4.5), mu = c(0, 0.5, -2))
add("crosier", "arl(CrosierCusum(0.5, 4), {mu}, start='steady')", "xcusum.ad(0.5, 4, {mu}, sided='Crosier', r=60)",
    mu = c(0, 0.5, 2))
add("shiryaev-roberts", "arl(ShiryaevRoberts({k}, {g}), {mu})", "xgrsr.arl({k}, {g}, {mu}, zr=-20, MPT=TRUE, r=300)",
    k = c(0.25, 0.5, 1), g = c(4, 6), mu = c(0, 0.5, 2))
add("shiryaev-roberts", "arl(ShiryaevRoberts(0.5, 5), {mu}, start='steady')",
    "xgrsr.ad(0.5, 5, {mu}, zr=-20, MPT=TRUE, r=200)", mu = c(0, 0.5, 2))
add("runs rules", "arl(Shewhart(3 * {c}, runs=[{rule}]), {mu})", "xshewhartrunsrules.arl({mu}, {c}, '1{rule}')",
    rule = 2:4, c = c(1, 1.1), mu = c(0, 0.5, 2))
add("runs rules", "arl(Shewhart(3, runs=[{rule}]), {mu}, start='steady')", "xshewhartrunsrules.ad({mu}, type='1{rule}')",
    rule = 2:3, mu = c(0, 1))
add("drift", "arl(Cusum({k}, 4), Drift({d}))", "xDcusum.arl({k}, 4, {d}, mode='Knoth', r=60)",
    k = c(0.25, 0.5), d = c(0.001, 0.01, 0.1, 1))
add("drift", "arl(Ewma({l}, 2.8), Drift({d}))", "xDewma.arl({l}, 2.8, {d}, sided='two', mode='Knoth', r=60)",
    l = c(0.15, 0.3), d = c(0.001, 0.01, 0.1, 1))
add("delay", "delay(Cusum(0.5, 4), {mu}, at={q})", "xcusum.arl(0.5, 4, {mu}, q={q}, r=60)[{q}]",
    mu = c(0.5, 1), q = c(2, 5, 20, 100))
add("delay", "delay(Ewma(0.1, 2.7, limits='exact'), {mu}, at={q})",
    "xewma.arl(0.1, 2.7, {mu}, sided='two', limits='vacl', q={q}, r=60)", mu = c(0.5, 1), q = c(2, 5, 20, 100))
add("student t", "arl(Cusum({k}, 4), StudentT({df}))", "xtcusum.arl({k}, 4, {df}, 0, r=200)",
    k = c(0.5, 1), df = c(3, 5, 10, 30))
add("student t", "arl(Ewma({l}, 3), StudentT({df}, {mu}))",
    "xtewma.arl({l}, 3, {df}, {mu}, sided='two', r=300)", l = c(0.2, 0.4), df = c(5, 10), mu = c(0, 1))
add("variance", "arl(Cusum(1.4, {h}), SampleVariance({df}, {s}))", "scusum.arl(1.4, {h}, {s}, {df}, r=60, qm=60)",
    h = c(2, 4), df = c(2, 3, 4, 8), s = c(1, 1.5))
add("variance", "arl(Cusum(0.3, {h}, sided='lower', center=1), SampleVariance({df}, {s}))",
    "scusum.arl(0.7, {h}, {s}, {df}, sided='lower', r=60, qm=60)", h = c(1, 2), df = c(2, 4), s = c(1, 0.7))
add("variance", "arl(Ewma({l}, 3, sided='upper', center=1, scale=(2 / {df}) ** 0.5), SampleVariance({df}, {s}))",
    "sewma.arl({l}, 0, 1 + 3 * sqrt(2 / {df} * {l} / (2 - {l})), {s}, {df}, r=60, qm=60)",
    l = c(0.15, 0.3), df = c(2, 4), s = c(1, 1.5))
add("exponential", "arl(Cusum({k}, {h}), Exponential({m}))", "scusum.arl({k}, {h}, sqrt({m}), 2, r=60, qm=60)",
    k = c(1.2, 1.8386), h = c(1.2437, 5), m = c(1, 1.5), tolerance = 1e-8)
add("poisson", "arl(Cusum({km} / 10, {hm} / 10, head_start={i} / 10), Poisson({mu}))",
    "pois.cusum.arl({mu}, {km}, {hm}, 10, i0={i})", km = c(45, 49, 60), hm = c(50, 83), i = c(0, 20), mu = c(4, 6))
add("poisson", "arl(Cusum(0, {hm} / 10, sided='lower', center={km} / 10), Poisson({mu}))",
    "pois.cusum.arl({mu}, {km}, {hm}, 10, sided='lower')", km = c(29, 30), hm = c(40, 55), mu = c(4, 2))
add("poisson ewma", "arl(Ewma({l}, 2.9, center=4, scale=2), Poisson({mu}))",
    "pois.ewma.arl({l}, 2.9, 2.9, 4, 4, {mu}, N=2001)", l = c(0.1, 0.15), mu = c(3, 4, 5), tolerance = 1e-4)

write.csv(do.call(rbind, rows), stdout(), row.names = FALSE)
