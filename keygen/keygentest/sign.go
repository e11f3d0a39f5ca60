package keygentest

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"
)

// A message is what a Keygen-Signature covers. The signing here shares no code
// with package verify, so that a mistake in one shows against the other.
type message struct {
	method, host, target string
	date                 time.Time
	body                 []byte
}

func (m message) sign(h http.Header, account string, key ed25519.PrivateKey) {
	sum := sha256.Sum256(m.body)
	digest := "sha-256=" + base64.StdEncoding.EncodeToString(sum[:])
	date := m.date.Format(http.TimeFormat)
	text := fmt.Sprintf("(request-target): %s %s\nhost: %s\ndate: %s\ndigest: %s",
		strings.ToLower(m.method), m.target, (&url.URL{Host: m.host}).Hostname(), date, digest)
	for _, prefix := range []string{"", "Keygen-"} {
		h.Set(prefix+"Date", date)
		h.Set(prefix+"Digest", digest)
	}
	h.Set("Keygen-Signature", fmt.Sprintf(`keyid=%q, algorithm="ed25519", signature=%q, headers="(request-target) host date digest"`,
		account, base64.StdEncoding.EncodeToString(ed25519.Sign(key, []byte(text)))))
}

func (s *Server) signReply(req *request, r *reply) {
	key := s.key
	if s.fault == WrongSignature {
		key = newKey()
	}
	message{req.Method, req.Host, req.RequestURI, req.now, r.body}.sign(r.header, s.Account, key)
	switch s.fault {
	case Unsigned:
		r.header.Del("Keygen-Signature")
	case Tampered:
		r.body = append(r.body, '\n')
	}
}
