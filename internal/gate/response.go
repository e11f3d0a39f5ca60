package gate

import (
	"io"
	"net/http"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/meter"
)

// response is the part of a passage that follows the upstream's answer.
type response struct {
	http.ResponseWriter
	r      *http.Request
	ticket meter.Reservation
	uses   *uses // nil unless Keygen's count is kept
	begun  bool
	// charged is set once the ticket has settled with no refund.
	charged bool
	// refunded is set if the ticket has settled with one. Its rates still count the request.
	refunded bool
	// failed is set if the request is left to the error routes, with no answer begun.
	failed bool
	stream *stream
}

// forward passes the request on, and settles it on every way out.
func (p *passage) forward(w http.ResponseWriter, r *http.Request, next Next) error {
	p.ResponseWriter, p.r = w, r
	status := http.StatusInternalServerError // if next panics
	defer func() {
		p.begin(status)
		p.ticket.Close()
		if p.stream != nil {
			p.stream.close()
		}
	}()
	var err error
	if needsContext(r) {
		err = p.forwardStream(next)
	} else {
		err = next.ServeHTTP(p, r)
	}
	if status = http.StatusOK; err != nil {
		status = p.gate.StatusOf(err)
		p.failed = !p.begun
	}
	return err
}

// begin settles the request as soon as its status is known, so that a long
// response is on record from its start. A failure is refunded, unless the
// client's leaving may have caused it.
func (p *passage) begin(status int) (first bool) {
	if p.begun {
		return false
	}
	p.begun = true
	t := &p.ticket
	refund := status >= http.StatusInternalServerError && p.r.Context().Err() == nil
	if refund {
		p.refunded = t.Open()
		t.Commit(0)
	} else {
		p.charged = t.Open()
		t.Commit(t.Cost)
		if t.Marks != 0 {
			p.noteLow()
		}
	}
	p.show(&t.Nearest)
	p.settleUses(refund)
	if p.grant != nil {
		p.settleGrant(status)
	}
	h := p.Header()
	p.visit.exposeHeaders(h, p.r)
	if status != http.StatusSwitchingProtocols && p.keepsPrivate() {
		makePrivate(h, &p.visit.caching)
	}
	return true
}

// show puts s in the response's headers, unless another limit is nearer its end.
func (p *passage) show(s *meter.LimitState) {
	if v := p.visit; s.Kind != "" && v.Outcome != Denied && (v.nearest == nil || v.nearest.Kind == "" || s.Remaining < v.nearest.Remaining) {
		v.nearest = s
		v.showLimit(p.Header())
	}
}

func (p *passage) beginBody(status int) {
	if p.begin(status) && status != http.StatusNoContent && status != http.StatusNotModified && p.Header()["Content-Length"] == nil {
		p.watch()
	}
}

// WriteHeader implements [http.ResponseWriter].
func (p *passage) WriteHeader(status int) {
	if d := p.cut(); d != nil && !p.begun && denial.IsGRPC(p.r) { // the status is the proxy's, for a canceled call
		p.begin(http.StatusOK)
		d.Write(p.ResponseWriter, p.r)
		return
	}
	if status >= http.StatusOK || status == http.StatusSwitchingProtocols {
		p.beginBody(status)
	}
	p.ResponseWriter.WriteHeader(status)
}

// Write implements [http.ResponseWriter].
func (p *passage) Write(data []byte) (int, error) {
	p.beginBody(http.StatusOK)
	if p.cut() != nil {
		return 0, errCut
	}
	return p.ResponseWriter.Write(data)
}

// ReadFrom keeps the server's quick way to send a file.
func (p *passage) ReadFrom(r io.Reader) (int64, error) {
	p.beginBody(http.StatusOK)
	if p.stream != nil && p.stream.part != nil {
		return io.Copy(struct{ io.Writer }{p}, r)
	}
	return io.Copy(p.ResponseWriter, r)
}

// FlushError serves [http.ResponseController].
func (p *passage) FlushError() error {
	p.beginBody(http.StatusOK)
	return http.NewResponseController(p.ResponseWriter).Flush()
}

// Unwrap serves [http.ResponseController].
func (p *passage) Unwrap() http.ResponseWriter { return p.ResponseWriter }
