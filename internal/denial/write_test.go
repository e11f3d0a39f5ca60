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

func TestForwardAuthIsNeverDeniedWith200(t *testing.T) {
	for header, want := range map[string]int{
		"X-Original-Method": 401, "X-Original-URI": 401, "X-Original-URL": 401, "X-Original-Host": 401,
		"X-Forwarded-Method": 401, "X-Forwarded-Uri": 401, "X-Forwarded-Url": 401, "X-Auth-Request-Redirect": 401,
		"X-Forwarded-For": 200, "X-Forwarded-Host": 200, "X-Forwarded-Proto": 200, "X-Original-Forwarded-For": 200,
	} {
		for _, contentType := range []string{"application/grpc", "application/grpc-web+proto", "application/grpc-web-text"} {
			r, w := httptest.NewRequest(http.MethodPost, "/", nil), httptest.NewRecorder()
			r.ProtoMajor = 2
			r.Header.Set("Content-Type", contentType)
			r.Header.Set(header, "")
			New(MissingLicense, "send a key").Write(w, r)
			if status := w.Header().Get("Grpc-Status"); w.Code != want || status != "16" {
				t.Errorf("%s with %s: got %d with grpc-status %q, want %d", contentType, header, w.Code, status, want)
			}
		}
	}
}
