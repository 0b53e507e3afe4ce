# Weekly reports of an outbreak in a town, of which only a share of the cases are seen. Simulated; days.
title: Weekly cases
states:
  S: -infections
  I: infections - recovery*I
definitions:
  infections: R0*recovery*S*I/N
constants: {N: 50000, recovery: 0.2}
outputs:
  cases: {value: reported*(N - S), increment: 7, noise: negative_binomial, dispersion: phi}
parameters:
  R0: 2
  reported: {guess: 0.5, prior: {beta: [2, 2]}}
  seeded: {guess: 10, scale: log}
  phi: 10
initial: {S: N, I: seeded}
start: 0
derived:
  doubling_days: log(2)/(recovery*(R0 - 1))
data: cases.csv
