// Package metrics names what the gateway reports to Prometheus. No label comes
// from a request or a license. Start from [New] and [Metrics.Register].
package metrics

import (
	"errors"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/puzpuzpuz/xsync/v4"

	"github.com/tollgate-gateway/tollgate/internal/denial"
)

// Metrics outlast a reload, and are registered anew with each configuration.
type Metrics struct {
	// StoreWrites has the label result.
	StoreWrites *prometheus.CounterVec
	StreamsCut  prometheus.Counter
	// WouldDeny has the label code.
	WouldDeny *prometheus.CounterVec

	issuerCalls *prometheus.CounterVec
	// decisions are counted on every request, so that cores must not contend for them.
	decisions map[string]*xsync.Counter
	// repeats is by how much decisions exceeds the requests with that outcome. Only a
	// request that passes several blocks touches it.
	repeats    map[string]*xsync.Counter
	collectors []prometheus.Collector
}

// New returns metrics at zero.
func New() *Metrics {
	m := &Metrics{decisions: map[string]*xsync.Counter{}, repeats: map[string]*xsync.Counter{}}
	m.issuerCalls = m.counters("issuer_calls_total", "Calls to license servers: ok, error, or capped before they were made.", "issuer", "result")
	m.StoreWrites = m.counters("store_writes_total", "Batches of usage written to the store: ok or error.", "result")
	m.StreamsCut = m.counters("streams_cut_total", "Open streams that were ended because their license had.").WithLabelValues()
	m.WouldDeny = m.counters("would_deny_total", "Requests and streams that went on only because of mode observe, by the code of the denial.", "code")
	// A series that starts at zero shows its first rise.
	m.StoreWrites.WithLabelValues("ok")
	m.StoreWrites.WithLabelValues("error")
	for _, code := range append(denial.Codes(), "allowed", "public", "preflight", "would_deny") {
		count := xsync.NewCounter()
		m.decisions[string(code)] = count
		m.repeats[string(code)] = xsync.NewCounter()
		m.collectors = append(m.collectors, prometheus.NewCounterFunc(prometheus.CounterOpts{
			Namespace: "tollgate", Name: "decisions_total", ConstLabels: prometheus.Labels{"code": string(code)},
			Help: "Decisions of license blocks: allowed, public, preflight, would_deny, or the code of a denial.",
		}, func() float64 { return float64(count.Value()) }))
	}
	for _, code := range denial.Codes() {
		m.WouldDeny.WithLabelValues(string(code))
	}
	return m
}

func (m *Metrics) counters(name, help string, labels ...string) *prometheus.CounterVec {
	c := prometheus.NewCounterVec(prometheus.CounterOpts{Namespace: "tollgate", Name: name, Help: help}, labels)
	m.collectors = append(m.collectors, c)
	return c
}

// Gauge adds a value that is read at each scrape.
func (m *Metrics) Gauge(name, help string, read func() int64) {
	m.collectors = append(m.collectors, prometheus.NewGaugeFunc(
		prometheus.GaugeOpts{Namespace: "tollgate", Name: name, Help: help}, func() float64 { return float64(read()) }))
}

// Gauges adds values that are read at each scrape, whose labels come from the configuration.
func (m *Metrics) Gauges(name, help string, labels []string, read func(set func(value int64, labels ...string))) {
	desc := prometheus.NewDesc("tollgate_"+name, help, labels, nil)
	m.collectors = append(m.collectors, gauges{desc, read})
}

type gauges struct {
	desc *prometheus.Desc
	read func(set func(int64, ...string))
}

func (g gauges) Describe(to chan<- *prometheus.Desc) { to <- g.desc }

func (g gauges) Collect(to chan<- prometheus.Metric) {
	g.read(func(value int64, labels ...string) {
		if metric, err := prometheus.NewConstMetric(g.desc, prometheus.GaugeValue, float64(value), labels...); err == nil {
			to <- metric
		}
	})
}

// Counter is like [Metrics.Gauge], for a value that only grows.
func (m *Metrics) Counter(name, help string, read func() int64) {
	m.collectors = append(m.collectors, prometheus.NewCounterFunc(
		prometheus.CounterOpts{Namespace: "tollgate", Name: name, Help: help}, func() float64 { return float64(read()) }))
}

// Decided counts the first decision on a request.
func (m *Metrics) Decided(code string) {
	if count := m.decisions[code]; count != nil {
		count.Inc()
	}
}

// DecidedAgain counts a later decision on a request, which changes the request's
// outcome from before to after, or leaves it. A [History] has the request once.
func (m *Metrics) DecidedAgain(code, before, after string) {
	m.Decided(code)
	m.repeat(before, 1)
	if code != after {
		m.repeat(code, 1)
		m.repeat(after, -1)
	}
}

func (m *Metrics) repeat(code string, n int64) {
	if count := m.repeats[code]; count != nil {
		count.Add(n)
	}
}

// IssuerCalls returns the function that counts a call to issuer by its result.
func (m *Metrics) IssuerCalls(issuer string) func(result string) {
	return func(result string) {
		// The series begin here, since a configuration that is only tried makes no call.
		for _, each := range [...]string{"ok", "error", "capped"} {
			if series := m.issuerCalls.WithLabelValues(issuer, each); each == result {
				series.Inc()
			}
		}
	}
}

// Register adds all metrics to registry.
func (m *Metrics) Register(registry prometheus.Registerer) (err error) {
	for _, c := range m.collectors {
		err = errors.Join(err, registry.Register(c))
	}
	return err
}
