package verify

import (
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"net/http"
	"regexp"
	"strings"
	"time"
)

// A KeygenMessage is a response or a webhook from Keygen, with the parts of
// the request that its signature covers. Method, Host and Target must come
// from the verifier's own knowledge, never from the message.
type KeygenMessage struct {
	Method string
	// Host is the host name with no port.
	Host string
	// Target is the path and query, exactly as they were sent.
	Target string
	// Date is the value of the Keygen-Date header, or else of Date.
	Date string
	// Signature is the value of the Keygen-Signature header.
	Signature string
	// Body has any content encoding removed.
	Body []byte
}

var signatureParam = regexp.MustCompile(`(?:^|[,\s])signature="([^"]*)"`)

// Verify checks that one of keys signed the message with alg, and returns the
// signed date; whether that is recent enough is for the caller to say. The
// header's own claims about algorithm and coverage are ignored. The error
// matches [ErrSignature].
func (m KeygenMessage) Verify(alg Algorithm, keys ...PublicKey) (time.Time, error) {
	return m.verifyDigest(m.Digest(), alg, keys)
}

func (m KeygenMessage) verifyDigest(digest string, alg Algorithm, keys []PublicKey) (time.Time, error) {
	param := signatureParam.FindStringSubmatch(m.Signature)
	if param == nil {
		return time.Time{}, fmt.Errorf("%w: there is none", ErrSignature)
	}
	signature, err := base64.StdEncoding.DecodeString(param[1])
	if err != nil || !signedByAny(keys, alg, []byte(m.signedText(digest)), signature) {
		return time.Time{}, ErrSignature
	}
	date, err := http.ParseTime(m.Date)
	if err != nil {
		return time.Time{}, fmt.Errorf("%w: its date cannot be read", ErrSignature)
	}
	return date.UTC(), nil
}

func (m KeygenMessage) signedText(digest string) string {
	return "(request-target): " + strings.ToLower(m.Method) + " " + m.Target +
		"\nhost: " + m.Host + "\ndate: " + m.Date + "\ndigest: " + digest
}

// Digest returns the value that the Digest header has for the body.
func (m KeygenMessage) Digest() string {
	sum := sha256.Sum256(m.Body)
	return "sha-256=" + base64.StdEncoding.EncodeToString(sum[:])
}
