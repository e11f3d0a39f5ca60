package denial

import (
	"net/http"
	"net/http/httptest"
	"testing"
)

func TestOnlyGRPCCallsAreDeniedWith200(t *testing.T) {
	for _, c := range []struct {
		method, contentType string
		major, want         int
	}{
		{http.MethodPost, "application/grpc", 2, 200},
		{http.MethodPost, "application/grpc+proto", 3, 200},
		{http.MethodPost, "application/grpc-web-text", 1, 200},
		{http.MethodPost, "application/grpc", 1, 401},
		{http.MethodPost, "application/json", 2, 401},
		{http.MethodGet, "application/grpc", 2, 401},
		{http.MethodGet, "application/grpc-web", 1, 401},
	} {
		r, w := httptest.NewRequest(c.method, "/", nil), httptest.NewRecorder()
		r.ProtoMajor = c.major
		r.Header.Set("Content-Type", c.contentType)
		New(MissingLicense, "send a key").Write(w, r)
		if status := w.Header().Get("Grpc-Status"); w.Code != c.want || (status == "16") != (c.want == 200) {
			t.Errorf("%v: got %d with grpc-status %q", c, w.Code, status)
		}
	}
}
