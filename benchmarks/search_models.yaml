# The models of search_starts.py. Each is a study file whose guesses are the true values.
#
# An initial state with a `guess` is simulated from that value, and the fit is told nothing of it.
# `sampling` says how the data are laid out, and is no key of a study file:
#   even, log or random: [first time, last time, count]      times: the times themselves
#   inputs: column -> values, each held for an equal share of the rows
#   groups: column -> its value in each experiment           doses: time -> amount

# Chemical kinetics
consecutive_reactions:
  states: {a: -k1*a, b: k1*a - k2*b^2}
  outputs: {y: {value: eps*b, sigma: s}}
  parameters: {k1: 0.4, k2: 0.25, eps: 1.8, s: 0.01}
  initial: {a: 1, b: 0}
  sampling: {even: [0, 25, 30]}
autocatalysis:
  states: {b: (k0 + k1*b)*(1 - b)}
  outputs: {y: {value: scale*b, sigma: s}}
  parameters: {k0: 0.0005, k1: 0.3, scale: 40, s: 0.8}
  initial: {b: 0}
  sampling: {even: [0, 50, 26]}
brusselator:
  states: {u: a - (b + 1)*u + c*u^2*v, v: b*u - c*u^2*v}
  outputs: {y: {value: u, sigma: s}}
  parameters: {a: 1, b: 3, c: 1.2, s: 0.1}
  initial: {u: {guess: 1.5}, v: {guess: 2}}
  sampling: {even: [0, 35, 100]}
glycolysis:
  states: {adp: -adp + a*f6p + adp^2*f6p, f6p: b - a*f6p - adp^2*f6p}
  outputs: {y: {value: gain*adp, sigma: s}}
  parameters: {a: 0.08, b: 0.6, gain: 50, s: 2}
  initial: {adp: {guess: 0.4}, f6p: {guess: 1}}
  sampling: {even: [0, 60, 80]}
arrhenius_batches:
  states: {c: -k*exp(-E*(1/T - 1/330))*c^n}
  outputs: {y: {value: c, sigma: s}}
  parameters: {k: 0.05, E: 6000, n: 1.5, s: 0.02}
  constants: {T: {column: T}}
  initial: {c: 2}
  sampling: {even: [0, 60, 10], groups: {T: [310, 330, 350]}}

# Pharmacokinetics
oral_lag:
  states: {gut: -ka*gut, c: ka*gut/V - CL/V*c}
  doses: {gut: {lag: lag}}
  outputs: {y: {value: c, sigma: s}}
  parameters: {ka: 1.1, CL: 4, V: 30, lag: {guess: 0.7, lower: 0}, s: 0.08}
  initial: {gut: 0, c: 0}
  sampling: {times: [0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 16, 24], doses: {0: 100}}
saturable_elimination:
  states: {a: -vmax*a/(km*V + a)}
  doses: {a: {}}
  outputs: {y: {value: a/V, sigma: s, noise: lognormal}}
  parameters: {vmax: 20, km: 4, V: 40, s: 0.08}
  initial: {a: 0}
  sampling: {even: [1, 95, 24], doses: {0: 300, 24: 300, 48: 600}}
indirect_response:
  states: {r: kin*(1 - c/(ic50 + c)) - kout*r}
  definitions: {c: dose*exp(-0.3*t)}
  outputs: {y: {value: r, sigma: s}}
  parameters: {kin: 9, kout: 0.15, ic50: 2.5, s: 1.5}
  constants: {dose: {column: dose}}
  initial: {r: kin/kout}
  sampling: {even: [0, 40, 11], groups: {dose: [3, 10, 100]}}
target_mediated:
  states:
    drug: -kel*drug - kon*drug*target + koff*bound
    target: kdeg*(r0 - target) - kon*drug*target + koff*bound
    bound: kon*drug*target - (koff + kint)*bound
  outputs:
    free: {value: drug, sigma: s, noise: lognormal}
    total: {value: target + bound, sigma: s, noise: lognormal}
  parameters: {kel: 0.05, kon: 0.5, koff: 0.1, kdeg: 0.4, kint: 0.1, r0: 2, s: 0.1}
  initial: {drug: 40, target: r0, bound: 0}
  sampling: {log: [0.05, 45, 20]}
combined_error:
  states: {gut: -ka*gut, c: ka*gut/V - ke*c}
  outputs: {y: {value: c, sigma: sqrt(add^2 + (prop*c)^2)}}
  parameters: {ka: 0.9, ke: 0.2, V: 12, add: 0.05, prop: 0.1}
  initial: {gut: 100, c: 0}
  sampling: {even: [0.5, 36, 48]}

# Epidemics
waning_immunity:
  states: {S: -beta*S*I + w*(1 - S - I), I: beta*S*I - gamma*I}
  outputs: {y: {value: reported*I, noise: poisson}}
  parameters: {beta: 0.6, gamma: 0.2, w: 0.01, reported: 2000}
  initial: {S: 0.999, I: 0.001}
  sampling: {even: [0, 300, 76]}
lockdown:
  states: {S: -beta*contact*S*I, I: beta*contact*S*I - 0.2*I, contact: 0}
  events: [{at: day, set: {contact: cut}}]
  outputs: {y: {value: 100000*I, noise: negative_binomial, dispersion: 40}}
  parameters: {beta: 0.45, cut: 0.3, day: {guess: 22.4, lower: 1, upper: 59}}
  initial: {S: 1, I: 0.0001, contact: 1}
  sampling: {even: [0, 60, 61]}
viral_load:
  states: {T: -beta*T*V, I: beta*T*V - delta*I, V: p*I - 10*V}
  outputs: {y: {value: V, sigma: s, noise: lognormal}}
  parameters: {beta: 3.0e-5, delta: 2, p: 0.02, s: 0.4}
  initial: {T: 4.0e+8, I: 0, V: 0.1}
  sampling: {even: [0.25, 7, 20]}

# Ecology
limit_cycle:
  states: {n: r*n*(1 - n/K) - a*n*p/(h + n), p: 0.5*a*n*p/(h + n) - m*p}
  outputs:
    prey: {value: n, sigma: s, noise: lognormal}
    predators: {value: p, sigma: s, noise: lognormal}
  parameters: {r: 1, K: 100, a: 1.2, h: 25, m: 0.3, s: 0.15}
  initial: {n: {guess: 40}, p: {guess: 15}}
  sampling: {even: [0, 80, 41]}
competition:
  states: {u: r1*u*(1 - (u + a*v)/K1), v: r2*v*(1 - (v + b*u)/K2)}
  outputs: {y1: {value: u, sigma: s}, y2: {value: v, sigma: s}}
  parameters: {r1: 0.8, r2: 0.6, a: 0.5, b: 0.9, K1: 200, K2: 140, s: 3}
  initial: {u: {guess: 2}, v: {guess: 10}}
  sampling: {even: [0, 30, 31]}
food_chain:
  states:
    x: x*(1 - x) - a1*x*y/(1 + b1*x)
    y: a1*x*y/(1 + b1*x) - 0.1*y*z/(1 + 2*y) - d1*y
    z: 0.1*y*z/(1 + 2*y) - d2*z
  outputs: {plants: {value: x, sigma: s}, grazers: {value: y, sigma: s}}
  parameters: {a1: 5, b1: 3, d1: 0.4, d2: 0.01, s: 0.02}
  initial: {x: {guess: 0.8}, y: {guess: 0.2}, z: {guess: 8}}
  sampling: {even: [0, 200, 134]}

# Mechanics and oscillators
coupled_masses:
  states: {x1: v1, v1: -k1*x1 + kc*(x2 - x1) - d*v1, x2: v2, v2: -k2*x2 + kc*(x1 - x2) - d*v2}
  outputs: {y: {value: x1, sigma: s}}
  parameters: {k1: 4, k2: 7, kc: 2, d: 0.06, s: 0.04}
  initial: {x1: 1, v1: 0, x2: 0, v2: 0}
  sampling: {even: [0, 30, 121]}
quadratic_drag:
  states: {h: v, v: -g + c*v^2}
  outputs: {y: {value: h, sigma: s}}
  parameters: {g: 9.8, c: 0.004, s: 2}
  initial: {h: {guess: 900}, v: 0}
  sampling: {even: [0, 18, 25]}
dropped_ball:
  states: {h: v, v: -g}
  events: [{when: h < 0, set: {v: -e*v}}]
  outputs: {y: {value: h, sigma: s}}
  parameters: {g: 9.8, e: {guess: 0.88, lower: 0.5, upper: 1}, s: 0.03}
  initial: {h: {guess: 2}, v: 0}
  sampling: {even: [0, 5, 80]}
roessler:
  states: {x: -y - z, y: x + a*y, z: b + z*(x - c)}
  outputs: {m: {value: x, sigma: s}}
  parameters: {a: 0.2, b: 0.2, c: 5.7, s: 0.3}
  initial: {x: {guess: 3}, y: {guess: -6}, z: {guess: 0.1}}
  sampling: {even: [0, 50, 151]}
tuning_forks:
  states: {x: v, v: -k*x - d*v}
  outputs: {y: {value: x, sigma: s}}
  parameters: {k: {guess: 12, per_experiment: true}, d: 0.15, s: 0.08}
  initial: {x: {guess: 1}, v: {guess: 0.5}}
  sampling: {random: [0, 15, 50], groups: {fork: [1, 2, 3]}}

# Electronics
rlc_steps:
  states: {i: (u - R*i - v)/L, v: i/C}
  inputs: {u: {hold: previous}}
  outputs: {voltage: {value: v, sigma: s}}
  parameters: {R: 15, L: 0.01, s: 0.1}
  constants: {C: 1.0e-6}
  initial: {i: 0, v: 0}
  sampling: {even: [0, 0.008, 120], inputs: {u: [5, 0, 3]}}
diode_clipper:
  states: {v: (2*sin(6*t) - v)/tau - leak*(exp(v/vt) - 1)}
  outputs: {y: {value: v, sigma: s}}
  parameters: {tau: 0.1, leak: 0.0001, vt: 0.05, s: 0.02}
  initial: {v: 0}
  sampling: {even: [0, 3, 90]}
battery:
  states: {charge: -i/Q, v1: i/C1 - v1/(R1*C1)}
  inputs: {i: {hold: previous}}
  outputs: {y: {value: 3.3 + 0.8*charge - v1 - R0*i, sigma: s}}
  parameters: {Q: 7000, R0: 0.03, R1: 0.02, C1: 2000, s: 0.002}
  initial: {charge: {guess: 0.9}, v1: 0}
  sampling: {even: [0, 1200, 120], inputs: {i: [0, 2, 0, 4, 0, -2]}}

# Heat
heater_with_delay:
  states: {T: (gain*u(t - delay) - T + 20)/tau}
  inputs: {u: {hold: previous}}
  outputs: {y: {value: T, sigma: s}}
  parameters: {gain: 0.6, tau: 40, delay: {guess: 17, lower: 0}, s: 0.3}
  initial: {T: 20}
  sampling: {even: [0, 400, 81], inputs: {u: [0, 50, 10, 70, 0]}}
radiating_block:
  states: {core: -k*(core - skin), skin: 3*k*(core - skin) - h*(skin - 300) - r*(skin^4 - 300^4)}
  outputs: {y: {value: skin, sigma: s}}
  parameters: {k: 0.01, h: 0.006, r: 3.0e-11, s: 1}
  initial: {core: 1100, skin: 1100}
  sampling: {log: [1, 2000, 40]}

# Neuroscience
morris_lecar:
  states:
    v: (100 - gca*(1 + tanh((v + 1.2)/18))/2*(v - 120) - gk*w*(v + 84) - gl*(v + 60))/20
    w: phi*((1 + tanh((v - 2)/30))/2 - w)*cosh((v - 2)/60)
  outputs: {y: {value: v, sigma: s}}
  parameters: {gca: 4.4, gk: 8, gl: 2, phi: 0.04, s: 2}
  initial: {v: {guess: -30}, w: {guess: 0.1}}
  sampling: {even: [0, 400, 161]}
hindmarsh_rose:
  states: {x: y - x^3 + b*x^2 - z + drive, y: 1 - d*x^2 - y, z: r*(4*(x + 1.6) - z)}
  outputs: {m: {value: x, sigma: s}}
  parameters: {b: 3, d: 5, drive: 3, r: 0.01, s: 0.08}
  initial: {x: {guess: -1}, y: {guess: -4}, z: 2}
  sampling: {even: [0, 60, 201]}
integrate_and_fire:
  states: {v: (drive - v)/tau}
  events: [{when: v > 1, set: {v: 0}}]
  outputs: {y: {value: v, sigma: s}}
  parameters: {drive: {guess: 1.4, lower: 1.01}, tau: 10, s: 0.04}
  initial: {v: 0}
  sampling: {even: [0, 70, 71]}

# Bioprocesses
monod_batch:
  states: {x: mu*g/(ks + g)*x - kd*x, g: -mu*g/(ks + g)*x/Y}
  outputs: {biomass: {value: x, sigma: sx}, glucose: {value: g, sigma: sg}}
  parameters: {mu: 0.5, ks: 2, Y: 0.45, kd: 0.02, sx: 0.1, sg: 0.2}
  initial: {x: {guess: 0.1}, g: {guess: 15}}
  sampling: {even: [0, 20, 21]}
goodwin:
  states: {m: a/(1 + r^12) - b*m, p: c*m - b*p, r: c*p - b*r}
  outputs: {y: {value: m, sigma: s}}
  parameters: {a: 1.5, b: 0.15, c: 0.2, s: 0.03}
  initial: {m: {guess: 0.5}, p: {guess: 0.6}, r: {guess: 1.5}}
  sampling: {even: [0, 96, 49]}

# Maps
ricker:
  discrete: true
  states: {n: n*exp(r*(1 - n/K))}
  outputs: {y: {value: n, sigma: s, noise: lognormal}}
  parameters: {r: 2.9, K: 500, s: 0.05}
  initial: {n: {guess: 120}}
  sampling: {even: [0, 24, 25]}
host_parasitoid:
  discrete: true
  states: {h: growth*h*(1 + a*p/k)^(-k), p: h*(1 - (1 + a*p/k)^(-k))}
  outputs: {y: {value: h, sigma: s}}
  parameters: {growth: 2, a: 0.05, k: 0.9, s: 1.5}
  initial: {h: {guess: 25}, p: {guess: 8}}
  sampling: {even: [0, 39, 40]}

# Stochastic differential equations
double_well:
  states: {x: a*x - b*x^3}
  diffusion: {x: 0.6}
  estimator: marginal
  outputs: {y: {value: x, sigma: 0.1}}
  parameters: {a: 1, b: 0.8}
  initial: {x: {guess: 1}}
  sampling: {even: [0, 40, 161]}
shaken_spring:
  states: {x: v, v: -k*x - d*v}
  diffusion: {v: q}
  outputs: {y: {value: x, sigma: s}}
  parameters: {k: 4, d: 0.4, q: 0.8, s: 0.1}
  initial: {x: 0, v: 0}
  sampling: {even: [0, 30, 101]}

# Regressions
dose_response:
  outputs: {y: {value: bottom + (top - bottom)/(1 + (ec50/t)^slope), sigma: s}}
  parameters: {bottom: 8, top: 95, ec50: 0.3, slope: 1.4, s: 3}
  sampling: {log: [0.001, 100, 22]}
two_peaks:
  outputs: {y: {value: a1*exp(-((t - m1)/w)^2) + a2*exp(-((t - m2)/w)^2), sigma: s}}
  parameters:
    a1: 5
    a2: 2
    m1: {guess: 11, lower: 0, upper: 30}
    m2: {guess: 17, lower: 0, upper: 30}
    w: 1.5
    s: 0.15
  sampling: {even: [0, 30, 90]}
ring_down:
  outputs: {y: {value: a*exp(-d*t)*sin(w*t + phase), sigma: s}}
  parameters: {a: 3, d: 0.12, w: 4.2, phase: 0.8, s: 0.2}
  sampling: {random: [0, 15, 80]}
three_exponentials:
  outputs: {y: {value: a1*exp(-k1*t) + a2*exp(-k2*t) + a3*exp(-k3*t), sigma: s, noise: lognormal}}
  parameters: {a1: 60, k1: 4, a2: 12, k2: 0.5, a3: 2, k3: 0.04, s: 0.03}
  sampling: {log: [0.03, 60, 30]}
