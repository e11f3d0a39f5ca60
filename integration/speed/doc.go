// Package speed measures the real binary beside bare Caddy and HAProxy, with wrk
// in front and nginx behind, all on loopback. It has only benchmarks, which need
// Linux. docs/performance.md has the command and the figures.
package speed
