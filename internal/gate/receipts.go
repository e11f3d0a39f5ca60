package gate

import (
	"io"
	"net/http"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/gate/credential"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
)

const receiptHeader = "X-Vac-Receipt"

// authorize asks the key's source about the request itself, if it is a warden.
func (p *passage) authorize(call issuer.AuthRequest) *denial.Denial {
	warden, ok := p.source.(issuer.RequestAuthorizer)
	if !ok {
		return nil
	}
	call.Tokens = p.visit.exchange
	grant, err := warden.Authorize(&p.query, call)
	if err != nil {
		return denial.ForKey(err)
	}
	p.grant = grant
	return nil
}

func (p *passage) settleGrant(status int) {
	// A gRPC call that was cut, or that fails at once, has status 200 all the same.
	if code := p.Header().Get("Grpc-Status"); p.cut() != nil || code != "" && code != "0" {
		status = 0
	}
	if err := p.grant.Commit(status); err != nil {
		p.gate.Log.Error("settling a token's request", zap.String("license_id", p.visit.License.ID), zap.Error(err))
	}
}

// takeVAC removes the client's X-VAC-* headers and trailers, once per request.
func (v *RequestState) takeVAC(r *http.Request) {
	if v.exchange != nil {
		return
	}
	v.exchange = &issuer.TokenState{Header: credential.TakeVAC(r)}
}

// A receiptWriter gives the client the gateway's receipt, and never the upstream's.
type receiptWriter struct {
	http.ResponseWriter
	exchange *issuer.TokenState
	begun    bool
}

// stamp also runs after the handler, when the header holds the trailers.
func (w *receiptWriter) stamp() {
	h := w.Header()
	delete(h, http.TrailerPrefix+receiptHeader)
	if w.exchange.Receipt == "" {
		delete(h, receiptHeader)
	} else {
		h[receiptHeader] = []string{w.exchange.Receipt}
	}
}

func (w *receiptWriter) beginBody() {
	if !w.begun {
		w.begun = true
		w.stamp()
	}
}

// WriteHeader implements [http.ResponseWriter].
func (w *receiptWriter) WriteHeader(status int) {
	w.stamp()
	w.begun = status >= http.StatusOK
	w.ResponseWriter.WriteHeader(status)
}

// Write implements [http.ResponseWriter].
func (w *receiptWriter) Write(data []byte) (int, error) {
	w.beginBody()
	return w.ResponseWriter.Write(data)
}

// ReadFrom keeps the server's quick way to send a file.
func (w *receiptWriter) ReadFrom(r io.Reader) (int64, error) {
	w.beginBody()
	return io.Copy(w.ResponseWriter, r)
}

// FlushError serves [http.ResponseController].
func (w *receiptWriter) FlushError() error {
	w.beginBody()
	return http.NewResponseController(w.ResponseWriter).Flush()
}

// Unwrap serves [http.ResponseController].
func (w *receiptWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }
