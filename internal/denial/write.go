package denial

import (
	"bytes"
	"cmp"
	"encoding/json"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"
)

type body struct {
	Error struct {
		Code    Code   `json:"code"`
		Message string `json:"message"`
	} `json:"error"`
}

// SetHeaders sets the headers that go with the denial, whoever writes its body.
func (d *Denial) SetHeaders(h http.Header) {
	h.Set("Cache-Control", "no-store")
	if d.RetryAfter > 0 {
		h.Set("Retry-After", Seconds(d.RetryAfter))
	}
	if d.Code == MissingLicense || d.Status == http.StatusUnauthorized {
		h.Set("WWW-Authenticate", cmp.Or(d.Challenge, `Bearer realm="license"`))
	}
}

// SkipBody lets an answer go out although r's body is unread. A client that sent
// Expect: 100-continue is waiting to be asked for the body, and on HTTP/1 the
// server waits for the body before it answers, unless the connection is to close.
func SkipBody(w http.ResponseWriter, r *http.Request) {
	if r.ProtoMajor == 1 && r.ContentLength != 0 && r.Header["Expect"] != nil {
		w.Header().Set("Connection", "close")
	}
}

// Write answers r with the denial, as JSON or in gRPC's terms. Those have status
// 200, on which a proxy that uses forward authentication would admit the request.
// So such a proxy gets the true status, with gRPC's fields to pass on.
func (d *Denial) Write(w http.ResponseWriter, r *http.Request) {
	h := w.Header()
	d.SetHeaders(h)
	if IsGRPC(r) {
		d.SetGRPC(h, "")
		if !isForwardAuth(r) {
			h.Set("Content-Type", "application/grpc")
			if strings.HasPrefix(r.Header.Get("Content-Type"), "application/grpc-web") {
				h.Set("Content-Type", "application/grpc-web")
			}
			w.WriteHeader(http.StatusOK)
			return
		}
	}
	h.Set("Content-Type", "application/json")
	h.Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(d.Status)
	_, _ = w.Write(d.JSON()) // fails only if the client has gone
}

// JSON returns the denial's body, which is one line.
func (d *Denial) JSON() []byte {
	var b body
	b.Error.Code, b.Error.Message = d.Code, d.Message
	var text bytes.Buffer
	out := json.NewEncoder(&text)
	out.SetEscapeHTML(false)
	_ = out.Encode(b) // it holds only text
	return text.Bytes()
}

// SetGRPC sets gRPC's status fields, each name starting with prefix.
func (d *Denial) SetGRPC(h http.Header, prefix string) {
	h[prefix+"Grpc-Status"] = []string{strconv.Itoa(statuses[d.Code].grpc)}
	h[prefix+"Grpc-Message"] = []string{strings.ReplaceAll(url.PathEscape(string(d.Code)+": "+d.Message), "%20", " ")}
}

// IsGRPC reports whether r is a gRPC call. The content type is not enough, since
// a proxy that uses forward authentication copies it to a request of its own.
func IsGRPC(r *http.Request) bool {
	types := r.Header["Content-Type"]
	return r.Method == http.MethodPost && len(types) > 0 && strings.HasPrefix(types[0], "application/grpc") &&
		(r.ProtoMajor >= 2 || strings.HasPrefix(types[0], "application/grpc-web"))
}

// isForwardAuth reports whether r describes another request, which a proxy is
// holding. X-Forwarded-For, -Host and -Proto do not count: every proxy sends them.
func isForwardAuth(r *http.Request) bool {
	for name := range r.Header {
		switch name {
		case "X-Original-Method", "X-Original-Uri", "X-Original-Url", "X-Original-Host",
			"X-Forwarded-Method", "X-Forwarded-Uri", "X-Forwarded-Url", "X-Auth-Request-Redirect":
			return true
		}
	}
	return false
}

// Seconds rounds d up, so that a client which waits that long is not early.
func Seconds(d time.Duration) string {
	return strconv.FormatInt(int64((d+time.Second-1)/time.Second), 10)
}
