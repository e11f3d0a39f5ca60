package gate

import (
	"io"
	"net/http"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/denial"
)

// A response follows the upstream's answer to a request that one gate has admitted.
type response struct {
	http.ResponseWriter
	r      *http.Request
	state  *RequestState
	charge *Charge
	// outer is the response of the gate before this one, if any.
	outer  *response
	stream *stream
	// unsettled is set if the charge was left to wait for a trailer.
	unsettled *unsettled
	begun     bool
	// returned is set once the handler has, and panicked if it did so by a panic.
	returned, panicked bool
	// failed is set if the request is left to the error routes, with no answer begun.
	failed bool
}

// forward passes the request on, and commits its charge on every way out.
func (s *RequestState) forward(client http.ResponseWriter, r *http.Request, charge *Charge, next Next) (err error) {
	s.setUpstreamHeaders(r.Header, charge.decision)
	w := &s.firstResponse
	if s.response != nil {
		w = new(response)
	}
	*w = response{ResponseWriter: client, r: r, state: s, charge: charge, outer: s.response}
	s.response = w
	s.reports.reset()

	status := http.StatusInternalServerError
	w.panicked = true
	defer func() {
		w.end(status)
		charge.Close()
		if w.stream != nil {
			w.stream.close()
		}
	}()
	if needsContext(r) {
		err = w.forwardStream(next)
	} else {
		err = next.ServeHTTP(w, r)
	}
	w.panicked = false
	status = http.StatusOK
	if err != nil {
		status = charge.decision.gate.StatusOf(err)
		w.failed = !w.begun
	}
	return err
}

// begin commits the charge as soon as the status is known, so that a long
// response is on record from its start, unless a trailer may yet tell its cost.
func (w *response) begin(status int) (first bool) {
	if w.begun {
		return false
	}
	w.begun = true
	s, d, h := w.state, w.charge.decision, w.Header()
	s.reports.takeHeaders(h)
	tunnel := status == http.StatusSwitchingProtocols || w.r.Method == http.MethodConnect
	res := result{status: status, reports: s.reports, final: w.returned || tunnel}
	// The proxy makes up a status below 500 for a request that was cut.
	res.abandoned = w.r.Context().Err() != nil || w.cut() != nil && status < http.StatusInternalServerError
	if w.returned {
		s.reports.takeTrailers(h)
	}
	if !w.charge.Commit(res) {
		w.unsettled = w.charge.awaitTrailer(res)
	}
	if d.grant != nil {
		w.commitGrant(status)
	}
	d.followSession(h)
	if s.Outcome != Denied {
		w.setLimitHeaders(status)
		s.setPaymentHeaders(h)
	}
	s.exposeHeaders(h, w.r)
	// An observing block leaves caching to one that enforces.
	if status != http.StatusSwitchingProtocols && !d.gate.SharedCache && !s.charges.defersToEnforcer(d.gate) {
		makePrivate(h, &s.values.caching)
		s.hideAfterSignOut(h)
	}
	if d.gate.notesCookies(s) {
		d.gate.NoteCookies(h, w.r, s)
	}
	return true
}

// end commits what is left once the handler has returned. status counts if none was written.
func (w *response) end(status int) {
	w.returned = true
	w.begin(status)
	if w.unsettled == nil {
		return
	}
	res := w.unsettled.ifBroken
	res.reports = w.state.reports
	res.reports.takeTrailers(w.Header())
	res.broken = w.panicked || w.cut() != nil || w.r.Context().Err() != nil
	w.unsettled.settle(res)
}

func (w *response) setLimitHeaders(status int) {
	s := w.state
	updated := s.charges.updateNearest(w.charge)
	if status == http.StatusTooManyRequests {
		s.yieldLimitHeaders(w.Header())
	} else if updated {
		s.setLimitHeaders(w.Header())
	}
}

func (w *response) commitGrant(status int) {
	// A gRPC call that was cut, or that fails at once, has status 200 all the same.
	if code := w.Header().Get("Grpc-Status"); w.cut() != nil || code != "" && code != "0" {
		status = 0
	}
	d := w.charge.decision
	if err := d.grant.Commit(status); err != nil {
		d.gate.Log.Error("settling a token's request", zap.String("license_id", d.License.ID), zap.Error(err))
	}
}

func (w *response) beginBody(status int) {
	if w.begin(status) && status != http.StatusNoContent && status != http.StatusNotModified && w.Header()["Content-Length"] == nil {
		w.watch()
	}
}

// WriteHeader implements [http.ResponseWriter].
func (w *response) WriteHeader(status int) {
	if d := w.cut(); d != nil && !w.begun && denial.IsGRPC(w.r) { // the status is the proxy's, for a canceled call
		w.begin(http.StatusOK)
		d.Write(w.ResponseWriter, w.r)
		return
	}
	if isFinal(status) {
		w.beginBody(status)
	}
	w.ResponseWriter.WriteHeader(status)
}

// Write implements [http.ResponseWriter].
func (w *response) Write(data []byte) (int, error) {
	w.beginBody(http.StatusOK)
	if w.cut() != nil {
		return 0, errCut
	}
	return w.ResponseWriter.Write(data)
}

// ReadFrom keeps the server's quick way to send a file.
func (w *response) ReadFrom(r io.Reader) (int64, error) {
	w.beginBody(http.StatusOK)
	if w.stream != nil && w.stream.shard != nil {
		return io.Copy(struct{ io.Writer }{w}, r)
	}
	return io.Copy(w.ResponseWriter, r)
}

// FlushError serves [http.ResponseController].
func (w *response) FlushError() error {
	w.beginBody(http.StatusOK)
	return http.NewResponseController(w.ResponseWriter).Flush()
}

// Unwrap serves [http.ResponseController].
func (w *response) Unwrap() http.ResponseWriter { return w.ResponseWriter }
