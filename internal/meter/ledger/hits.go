package ledger

import (
	"cmp"
	"slices"
	"time"
)

// bucketsPerWindow sets both a window's size in memory and its error: a request
// counts for at most this fraction of the span too long, and never too briefly.
const bucketsPerWindow = 16

// Hits is the recent requests of one license, for each span that a rate has.
// Times are Unix microseconds.
type Hits []Window

// A Window is the requests within the last Span.
type Window struct {
	Span    time.Duration
	Buckets []Bucket // oldest first
}

// A Bucket counts until Span after the Last of its requests.
type Bucket struct{ Last, Count int64 }

func (h Hits) find(span time.Duration) *Window {
	for i := range h {
		if h[i].Span == span {
			return &h[i]
		}
	}
	return nil
}

// Count returns the requests within span of now, and the time of the oldest.
func (h Hits) Count(span time.Duration, now int64) (n, oldest int64) {
	w := h.find(span)
	if w == nil {
		return 0, now
	}
	w.trim(now)
	oldest = now
	for _, b := range w.Buckets {
		n, oldest = n+b.Count, min(oldest, b.Last)
	}
	return n, oldest
}

// Wait returns how long it is until n of the requests within span have left it.
func (h Hits) Wait(span time.Duration, n, now int64) time.Duration {
	if w := h.find(span); w != nil {
		for _, b := range w.Buckets {
			n -= b.Count
			if n <= 0 {
				return span - time.Duration(now-b.Last)*time.Microsecond
			}
		}
	}
	return span
}

// Add counts one request.
func (h *Hits) Add(span time.Duration, now int64) {
	w := h.window(span)
	w.trim(now)
	w.add(Bucket{now, 1})
}

// Undo takes back the latest request.
func (h Hits) Undo(span time.Duration) {
	if w := h.find(span); w != nil && len(w.Buckets) > 0 {
		last := len(w.Buckets) - 1
		w.Buckets[last].Count--
		if w.Buckets[last].Count == 0 {
			w.Buckets = w.Buckets[:last]
		}
	}
}

// Merged returns a new set with the requests of both that still count at now.
func (h Hits) Merged(other Hits, now int64) (merged Hits) {
	for _, part := range [2]Hits{h, other} {
		for _, w := range part {
			into := merged.window(w.Span)
			into.Buckets = append(into.Buckets, w.Buckets...)
		}
	}
	for i := range merged {
		w := &merged[i]
		slices.SortFunc(w.Buckets, func(a, b Bucket) int { return cmp.Compare(a.Last, b.Last) })
		w.trim(now)
		all := w.Buckets
		w.Buckets = all[:0]
		for _, b := range all {
			w.add(b)
		}
	}
	merged = slices.DeleteFunc(merged, func(w Window) bool { return len(w.Buckets) == 0 })
	if len(merged) == 0 {
		return nil
	}
	return merged
}

func (h *Hits) window(span time.Duration) *Window {
	if w := h.find(span); w != nil {
		return w
	}
	*h = slices.Grow(*h, 1)[:len(*h)+1]
	w := &(*h)[len(*h)-1]
	*w = Window{Span: span, Buckets: w.Buckets[:0]} // the caller may have left room for it
	return w
}

func (w *Window) add(b Bucket) {
	width := max(w.Span.Microseconds()/bucketsPerWindow, 1)
	if last := len(w.Buckets) - 1; last >= 0 && w.Buckets[last].Last/width == b.Last/width {
		w.Buckets[last] = Bucket{b.Last, w.Buckets[last].Count + b.Count}
		return
	}
	if n := len(w.Buckets); n == cap(w.Buckets) && n == bucketsPerWindow { // one more is all that a window takes
		w.Buckets = append(make([]Bucket, 0, n+1), w.Buckets...)
	}
	w.Buckets = append(w.Buckets, b)
}

// trim drops what has left the window. After the clock has stepped back, it
// dates the rest now, so that the step neither frees nor freezes them.
func (w *Window) trim(now int64) {
	gone := 0
	for gone < len(w.Buckets) && now-w.Buckets[gone].Last >= w.Span.Microseconds() {
		gone++
	}
	if gone > 0 {
		w.Buckets = slices.Delete(w.Buckets, 0, gone)
	}
	for i := len(w.Buckets) - 1; i >= 0 && w.Buckets[i].Last > now; i-- {
		w.Buckets[i].Last = now
	}
}
