package keygentest

import (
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

func (m message) signWith(h http.Header, account string, signer accountSigner) {
	sum := sha256.Sum256(m.body)
	digest := "sha-256=" + base64.StdEncoding.EncodeToString(sum[:])
	date := m.date.Format(http.TimeFormat)
	text := fmt.Sprintf("(request-target): %s %s\nhost: %s\ndate: %s\ndigest: %s",
		strings.ToLower(m.method), m.target, (&url.URL{Host: m.host}).Hostname(), date, digest)
	for _, prefix := range []string{"", "Keygen-"} {
		h.Set(prefix+"Date", date)
		h.Set(prefix+"Digest", digest)
	}
	h.Set("Keygen-Signature", fmt.Sprintf(`keyid=%q, algorithm=%q, signature=%q, headers="(request-target) host date digest"`,
		account, signer.algorithm, base64.StdEncoding.EncodeToString(signer.signText(text))))
}

func (s *Server) signReply(req *request, r *reply) {
	signer := s.signerFor(acceptSignature.FindStringSubmatch(req.Header.Get("Keygen-Accept-Signature"))[1])
	if s.fault == WrongSignature {
		signer.Signer = newKey()
	}
	message{req.Method, req.Host, req.RequestURI, req.now, r.body}.signWith(r.header, s.Account, signer)
	switch s.fault {
	case Unsigned:
		r.header.Del("Keygen-Signature")
	case Tampered:
		r.body = append(r.body, '\n')
	}
}
