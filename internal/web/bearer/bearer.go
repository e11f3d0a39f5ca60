// Package bearer checks the tokens that guard the console and the management API,
// and slows down whoever sends wrong ones. Start from [NewThrottle] and [NewGuard].
package bearer

import (
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/util/peers"
)

const minToken = 16

// A Token is a token's digest, so that comparing does not tell the length. The
// zero value matches nothing.
type Token [sha256.Size]byte

// Parse checks the form of a token that an operator has configured.
func Parse(text string) (Token, error) {
	if len(text) < minToken {
		return Token{}, errors.New("want at least 16 characters, so that nobody can guess it; `openssl rand -hex 16` makes one")
	}
	if strings.ContainsFunc(text, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return Token{}, errors.New("it travels in a header, so use only ASCII letters, digits and punctuation")
	}
	return sha256.Sum256([]byte(text)), nil
}

// A Guard admits the holders of its tokens. It is safe for concurrent use.
type Guard struct {
	throttle *Throttle
	realm    string
	tokens   []Token
}

// NewGuard returns a guard with at least one token. The realm names what it guards,
// as in "license console". Guards with the same first token share their allowances.
func NewGuard(throttle *Throttle, realm string, tokens ...Token) *Guard {
	return &Guard{throttle, realm, tokens}
}

// A Refusal is what the caller is to answer, in its own format.
type Refusal struct {
	// Status is 401 or 429.
	Status  int
	Message string
}

// Check returns the token that r carries. Otherwise it sets WWW-Authenticate or
// Retry-After on w, and returns a refusal. client is the client's IP address.
func (g *Guard) Check(w http.ResponseWriter, r *http.Request, client string) (Token, *Refusal) {
	scheme, text, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	if !strings.EqualFold(scheme, "Bearer") { // not a guess, so it costs nothing
		return Token{}, g.unauthorized(w, "send the token in the header Authorization, as Bearer <token>")
	}
	return g.CheckText(w, text, client)
}

// CheckText is [Guard.Check] for a token that came in another way.
func (g *Guard) CheckText(w http.ResponseWriter, text, client string) (Token, *Refusal) {
	given := Token(sha256.Sum256([]byte(strings.TrimSpace(text))))
	matches := 0
	for _, token := range g.tokens {
		matches |= subtle.ConstantTimeCompare(given[:], token[:])
	}
	right := matches == 1
	if delay := g.throttle.attempt(g.tokens[0], caller{peers.Network(client), given}, right); delay > 0 {
		seconds := int((delay + time.Second - 1) / time.Second)
		w.Header().Set("Retry-After", strconv.Itoa(seconds))
		return Token{}, &Refusal{http.StatusTooManyRequests, fmt.Sprintf("too many wrong tokens have come from this address; try again in %d s", seconds)}
	}
	if !right {
		return Token{}, g.unauthorized(w, "that is not the token of the "+g.realm)
	}
	return given, nil
}

func (g *Guard) unauthorized(w http.ResponseWriter, message string) *Refusal {
	w.Header().Set("WWW-Authenticate", `Bearer realm="`+g.realm+`"`)
	return &Refusal{http.StatusUnauthorized, message}
}
