package gate

import "net/http"

// subprotocolHeader has the spelling that Caddy's proxy gives it in a response.
const subprotocolHeader = "Sec-WebSocket-Protocol"

// answerSubprotocol returns w, or a wrapper if a WebSocket offered its key as its
// only subprotocol. The upstream then sees none and selects none, and a browser
// drops a connection on which none of its offers was selected.
func (s *RequestState) answerSubprotocol(w http.ResponseWriter, r *http.Request) http.ResponseWriter {
	if s.taken.SoleSubprotocol == "" {
		return w
	}
	accepted := http.StatusSwitchingProtocols
	if r.Method == http.MethodConnect { // HTTP/2 and later
		accepted = http.StatusOK
	}
	return &subprotocolWriter{w, s.taken.SoleSubprotocol, accepted}
}

type subprotocolWriter struct {
	http.ResponseWriter
	offer    string
	accepted int
}

// WriteHeader implements [http.ResponseWriter].
func (w *subprotocolWriter) WriteHeader(status int) {
	if status == w.accepted {
		h := w.Header()
		h[subprotocolHeader] = []string{w.offer}
		defer delete(h, subprotocolHeader) // the access log reads the headers later, and must not find the key
	}
	w.ResponseWriter.WriteHeader(status)
}

// Unwrap serves [http.ResponseController].
func (w *subprotocolWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }
