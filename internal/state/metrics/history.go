package metrics

import (
	"sync"
	"time"
)

// historyMinutes bounds a [History].
const historyMinutes = 24 * 60

// A History is the requests of the last day, by minute and outcome. It reads the
// counters, so a request pays nothing for it. It is safe for concurrent use.
type History struct {
	metrics *Metrics

	mu     sync.Mutex
	totals map[string]int64
	ring   [historyMinutes]minute
}

type minute struct {
	number int64 // since 1970
	counts map[string]int64
}

// A Bucket is the requests from Start to the next bucket's, by code.
type Bucket struct {
	Start  time.Time        `json:"start"`
	Counts map[string]int64 `json:"counts"`
}

// NewHistory returns a history of the requests from now on.
func (m *Metrics) NewHistory() *History {
	h := &History{metrics: m}
	h.totals = h.read()
	return h
}

func (h *History) read() map[string]int64 {
	totals := map[string]int64{}
	for code, count := range h.metrics.decisions {
		totals[code] = count.Value() - h.metrics.repeats[code].Value()
	}
	return totals
}

// Sample adds the requests since the last sample to the minute that holds now.
func (h *History) Sample(now time.Time) {
	h.mu.Lock()
	defer h.mu.Unlock()
	number := max(now.Unix()/60, 0)
	m := &h.ring[number%historyMinutes]
	if m.number != number || m.counts == nil {
		*m = minute{number, map[string]int64{}}
	}
	totals := h.read()
	for code, total := range totals {
		if more := total - h.totals[code]; more > 0 {
			m.counts[code] += more
		} else {
			h.takeBack(code, -more, number)
		}
	}
	h.totals = totals
}

// takeBack removes the n latest requests with an outcome that a later block has
// changed since they were sampled. It starts at the minute from.
func (h *History) takeBack(code string, n, from int64) {
	for number := from; n > 0 && number > max(from-historyMinutes, -1); number-- {
		m := &h.ring[number%historyMinutes]
		if m.number != number || m.counts[code] == 0 {
			continue
		}
		taken := min(n, m.counts[code])
		n -= taken
		m.counts[code] -= taken
		if m.counts[code] == 0 {
			delete(m.counts, code)
		}
	}
}

// Buckets returns n buckets that are each minutes long. The last holds now.
func (h *History) Buckets(now time.Time, n, minutes int64) []Bucket {
	first := (now.Unix()/60/minutes - n + 1) * minutes
	buckets := make([]Bucket, n)
	for i := range n {
		buckets[i] = Bucket{time.Unix((first+i*minutes)*60, 0).UTC(), map[string]int64{}}
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, m := range &h.ring {
		if i := (m.number - first) / minutes; m.number >= first && i < n {
			for code, count := range m.counts {
				buckets[i].Counts[code] += count
			}
		}
	}
	return buckets
}
