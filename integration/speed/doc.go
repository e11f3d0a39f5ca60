// Package speed measures the real binary beside bare Caddy and HAProxy, with wrk
// in front and nginx behind, all on loopback. It has only benchmarks, which need
// Linux. BenchmarkTable runs all the cases that have a target, and each of those
// also runs alone. docs/performance.md has the commands and the figures.
package speed
