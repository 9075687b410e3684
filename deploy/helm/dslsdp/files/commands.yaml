# How the values of a step become a command line.
#   flags: values that are always passed, and the flag of each
#   options: values that are passed if set, as the flag of the same name
#   operands: values that follow the flags, in order
#   writes: the value that names what the command writes
#   alone: the command does not use the cluster
fit:
  flags: {k: clusters, out: out}
  options: [effort, columns, weights, metric, scale, start, sizeMin, sizeMax, overwrite,
    maxPasses, seconds, probes, filters, dimensions, encoding, device]
  operands: [data]
  writes: out
duplicates:
  flags: {out: out}
  options: [threshold, recall, keep, against, columns, overwrite, filters, dimensions, encoding,
    device]
  operands: [data]
  writes: out
codes:
  flags: {levels: levels, out: out}
  options: [beam, balanced, unique, columns, weights, metric, overwrite, filters, dimensions,
    encoding, device]
  operands: [data]
  writes: out
sweep:
  flags: {sweep: clusters}
  options: [effort, columns, weights, metric, scale, filters, dimensions, encoding]
  operands: [data]
certify:
  always: [--save]
  options: [weights, seconds, filters, dimensions, encoding]
  operands: [data, out]
  writes: out
tree:
  flags: {tree: levels}
  options: [effort]
  operands: [out]
  writes: out
export:
  flags: {table: out}
  options: [overwrite, tree, sample, pick, nearest, filters, weights, encoding, threshold, kept,
    without]
  operands: [out, data]
  writes: table
drift:
  options: [weights, filters, encoding]
  operands: [out, data]
update:
  flags: {out: out}
  options: [overwrite, effort, weights, add, maxPasses, seconds, filters, encoding, device]
  operands: [start, data]
  writes: out
predict:
  flags: {out: out}
  options: [overwrite, filters, encoding, device]
  operands: [start, data]
  writes: out
report:
  flags: {page: out}
  options: [overwrite]
  operands: [out]
  writes: page
  alone: true
