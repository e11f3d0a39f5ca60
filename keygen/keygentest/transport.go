package keygentest

import (
	"bytes"
	"cmp"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
)

const maxRequest = 1 << 20

// RoundTrip implements [http.RoundTripper] with no network. It answers for
// whatever host the request names, as Keygen does for a custom domain.
func (s *Server) RoundTrip(req *http.Request) (*http.Response, error) {
	in := req.Clone(req.Context())
	in.Host = cmp.Or(req.Host, req.URL.Host)
	in.RequestURI = req.URL.RequestURI()
	in.Body = cmp.Or[io.ReadCloser](req.Body, http.NoBody)
	defer in.Body.Close()
	r, err := s.exchange(in)
	if err != nil {
		return nil, err
	}
	w := httptest.NewRecorder()
	r.write(w)
	resp := w.Result()
	resp.Request = req
	return resp, nil
}

func (s *Server) serveHTTP(w http.ResponseWriter, req *http.Request) {
	r, err := s.exchange(req)
	if err != nil {
		panic(http.ErrAbortHandler) // closes the connection
	}
	r.write(w)
}

// exchange returns the answer to req, or an error if none is to come.
func (s *Server) exchange(req *http.Request) (*reply, error) {
	body, err := io.ReadAll(io.LimitReader(req.Body, maxRequest))
	if err != nil {
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.stopped {
		s.calls.Total++
	}
	if err := s.hold(req.Context(), 0); err != nil {
		return nil, err
	}
	r := s.answer(&request{Request: req, body: body, now: s.now()})
	if err := s.hold(req.Context(), s.latency); err != nil {
		return nil, err
	}
	return r, nil
}

func (r *reply) write(w http.ResponseWriter) {
	maps.Copy(w.Header(), r.header.Clone())
	w.WriteHeader(r.status)
	_, _ = io.Copy(w, bytes.NewReader(r.body)) // the client may have gone
}
