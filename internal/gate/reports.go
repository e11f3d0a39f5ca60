package gate

import (
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/tollgate-gateway/tollgate/internal/gate/credential"
)

const (
	// maxReported keeps the sums of usage far from an overflow.
	maxReported = 1_000_000_000_000
	// maxQuoted is how many bytes of an unreadable value reach the log.
	maxQuoted = 16
)

// A report is what the upstream has said under one name that a cost line reads.
type report struct {
	name            string
	header, trailer reportedValue
	// announced is set if the Trailer header has the name.
	announced bool
}

// A reportedValue is all the values of a header or of a trailer, read as one number.
type reportedValue struct {
	present, valid bool
	units          int64
	// excerpt is the start of the value that made it invalid.
	excerpt string
}

func (v *reportedValue) add(lines []string) {
	for _, line := range lines {
		for text := range strings.SplitSeq(line, ",") { // a proxy may have joined repeated lines
			if v.present && !v.valid {
				return
			}
			units, err := strconv.ParseUint(strings.TrimSpace(text), 10, 63)
			v.valid = err == nil && units <= maxReported && (!v.present || int64(units) == v.units)
			v.present = true
			v.units = int64(units)
			if !v.valid {
				v.excerpt = line[:min(len(line), maxQuoted)]
			}
		}
	}
}

// value prefers the trailer, since the upstream knew more by then.
func (r *report) value() reportedValue {
	if r.trailer.present {
		return r.trailer
	}
	return r.header
}

// awaitsTrailer reports whether only the response's end can tell the value.
func (r *report) awaitsTrailer() bool { return r.announced || !r.header.present }

// reports has a report for each name of each gate on a request's way. They are
// shared, so every gate sees a value, whichever has taken it off the response.
type reports []report

// expectReports adds g's names, and removes what the client has sent under them.
func (s *RequestState) expectReports(g *Gate, r *http.Request) {
	for _, name := range g.costHeaders {
		if s.reports.find(name) == nil {
			s.reports = append(s.reports, report{name: name})
		}
	}
	credential.Remove(r, g.costHeaders)
}

func (rs reports) find(name string) *report {
	for i := range rs {
		if rs[i].name == name {
			return &rs[i]
		}
	}
	return nil
}

// reset forgets the values, before another upstream is asked.
func (rs reports) reset() {
	for i := range rs {
		rs[i] = report{name: rs[i].name}
	}
}

// takeHeaders moves the values out of the headers of a final response.
func (rs reports) takeHeaders(h http.Header) {
	for i := range rs {
		r := &rs[i]
		r.announced = r.announced || slices.Contains(announced(h["Trailer"]), r.name)
		lines := h[r.name]
		// Behind a handler that buffers, such as encode, the trailer is already here, after the header.
		if r.announced && len(lines) > 1 {
			lines = lines[len(lines)-1:]
		}
		r.header.add(lines)
		delete(h, r.name)
	}
}

// takeTrailers moves the values out of h once the handler has returned. A
// trailer that was not announced has a prefix there.
func (rs reports) takeTrailers(h http.Header) {
	for i := range rs {
		r := &rs[i]
		for _, name := range [...]string{r.name, http.TrailerPrefix + r.name} {
			r.trailer.add(h[name])
			delete(h, name)
		}
	}
}
