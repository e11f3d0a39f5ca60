package gate

import (
	"io"
	"net/http"
	"slices"
	"strings"
)

const receiptHeader = "X-Vac-Receipt"

// A filter keeps from the client what the upstream must not tell it: a reported cost, and
// its own version of a token's receipt. A request has one, around the outermost gate that
// needs it, and it acts for all of them.
type filter struct {
	http.ResponseWriter
	state *RequestState
	begun bool
}

// startFilter returns the filter around w, or nil if none is needed or an earlier
// gate's is still in place. [filter.finish] must follow.
func (s *RequestState) startFilter(w http.ResponseWriter) *filter {
	if s.filtering || s.reports == nil && s.tokens == nil {
		return nil
	}
	s.filtering = true
	return &filter{ResponseWriter: w, state: s}
}

// cleanHeaders is for each status line, of which only the last is final.
func (f *filter) cleanHeaders(final bool) {
	s, h := f.state, f.Header()
	f.begun = final
	for _, r := range s.reports {
		delete(h, r.name)
	}
	if lines := h["Trailer"]; lines != nil {
		f.cleanAnnouncement(h, lines)
	}
	f.setReceipt(h)
}

func (f *filter) cleanAnnouncement(h http.Header, lines []string) {
	kept := slices.DeleteFunc(announced(lines), func(name string) bool {
		return f.state.reports.find(name) != nil
	})
	if len(kept) == 0 {
		delete(h, "Trailer")
	} else {
		h["Trailer"] = []string{strings.Join(kept, ", ")}
	}
}

// announced returns the names in the lines of a Trailer header.
func announced(lines []string) (names []string) {
	for _, line := range lines {
		for name := range strings.SplitSeq(line, ",") {
			names = append(names, http.CanonicalHeaderKey(strings.TrimSpace(name)))
		}
	}
	return names
}

func (f *filter) setReceipt(h http.Header) {
	tokens := f.state.tokens
	if tokens == nil {
		return
	}
	delete(h, http.TrailerPrefix+receiptHeader)
	if tokens.Receipt == "" {
		delete(h, receiptHeader)
	} else {
		h[receiptHeader] = []string{tokens.Receipt}
	}
}

// finish runs after the handler, when the header holds the trailers.
func (f *filter) finish() {
	f.state.filtering = false
	f.beginBody()
	h := f.Header()
	f.state.reports.takeTrailers(h) // a gate further out may hold the charge
	f.setReceipt(h)
}

func (f *filter) beginBody() {
	if !f.begun {
		f.cleanHeaders(true)
	}
}

// WriteHeader implements [http.ResponseWriter].
func (f *filter) WriteHeader(status int) {
	if !f.begun {
		f.cleanHeaders(isFinal(status))
	}
	f.ResponseWriter.WriteHeader(status)
}

func isFinal(status int) bool {
	return status >= http.StatusOK || status == http.StatusSwitchingProtocols
}

// Write implements [http.ResponseWriter].
func (f *filter) Write(data []byte) (int, error) {
	f.beginBody()
	return f.ResponseWriter.Write(data)
}

// ReadFrom keeps the server's quick way to send a file.
func (f *filter) ReadFrom(r io.Reader) (int64, error) {
	f.beginBody()
	return io.Copy(f.ResponseWriter, r)
}

// FlushError serves [http.ResponseController].
func (f *filter) FlushError() error {
	f.beginBody()
	return http.NewResponseController(f.ResponseWriter).Flush()
}

// Unwrap serves [http.ResponseController].
func (f *filter) Unwrap() http.ResponseWriter { return f.ResponseWriter }
