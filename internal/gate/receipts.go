package gate

import (
	"io"
	"net/http"

	"github.com/tollgate-gateway/tollgate/internal/issuer"
)

const receiptHeader = "X-Vac-Receipt"

// A receiptWriter gives the client the gateway's receipt, and never the upstream's.
type receiptWriter struct {
	http.ResponseWriter
	tokens *issuer.TokenState
	begun  bool
}

// setReceipt also runs after the handler, when the header holds the trailers.
func (w *receiptWriter) setReceipt() {
	h := w.Header()
	delete(h, http.TrailerPrefix+receiptHeader)
	if w.tokens.Receipt == "" {
		delete(h, receiptHeader)
	} else {
		h[receiptHeader] = []string{w.tokens.Receipt}
	}
}

func (w *receiptWriter) beginBody() {
	if !w.begun {
		w.begun = true
		w.setReceipt()
	}
}

// WriteHeader implements [http.ResponseWriter].
func (w *receiptWriter) WriteHeader(status int) {
	w.setReceipt()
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
