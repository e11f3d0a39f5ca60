// Package console serves the operator's page and its API, both at whatever URL
// it is given: GET is the page, which holds no data, and POST is the API, which
// needs the token. Start from [New].
package console

import (
	"crypto/sha256"
	"crypto/subtle"
	_ "embed" // for the page
	"encoding/base64"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"strings"

	"github.com/tollgate-gateway/tollgate/internal/state"
)

var (
	//go:embed page.html
	markup string
	//go:embed page.css
	style string
	//go:embed page.js
	script string

	page = strings.NewReplacer("<style></style>", "<style>"+style+"</style>", "<script></script>", "<script>"+script+"</script>").Replace(markup)

	contentPolicy = "default-src 'none'; script-src " + digest(script) + "; style-src " + digest(style) +
		"; connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
)

func digest(text string) string {
	sum := sha256.Sum256([]byte(strings.ReplaceAll(text, "\r\n", "\n"))) // as a browser reads it
	return "'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) + "'"
}

const (
	minToken = 16
	maxBody  = 4 << 10
)

// A Console is an [http.Handler].
type Console struct {
	hub   *state.Hub
	watch *state.Watch
	token [sha256.Size]byte
}

// New returns the console of h, for whoever has token.
func New(h *state.Hub, token string) (*Console, error) {
	if len(token) < minToken {
		return nil, errors.New("token: want at least 16 characters, since it can revoke any license; `openssl rand -hex 16` makes one")
	}
	if strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return nil, errors.New("token: it travels in a header, so use only ASCII letters, digits and punctuation")
	}
	return &Console{hub: h, watch: h.Watch(), token: sha256.Sum256([]byte(token))}, nil
}

func (c *Console) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	h := w.Header()
	h.Set("Content-Security-Policy", contentPolicy)
	h.Set("Cross-Origin-Opener-Policy", "same-origin")
	h.Set("Cache-Control", "no-store")
	h.Set("Referrer-Policy", "no-referrer")
	h.Set("X-Content-Type-Options", "nosniff")
	switch r.Method {
	case http.MethodGet, http.MethodHead:
		h.Set("Content-Type", "text/html; charset=utf-8")
		_, _ = io.WriteString(w, page) // fails only if the client has left
	case http.MethodPost:
		c.serveAPI(w, r)
	default:
		h.Set("Allow", "GET, HEAD, POST")
		refuse(w, http.StatusMethodNotAllowed, "the console takes GET for its page and POST for its API")
	}
}

// A call is the body of a POST. Ids stay out of the URL, and so out of the
// access log, because people paste keys into search boxes.
type call struct {
	Action  string `json:"action"`
	Range   string `json:"range"`
	License string `json:"license_id"`
}

func (c *Console) serveAPI(w http.ResponseWriter, r *http.Request) {
	token, bearer := strings.CutPrefix(r.Header.Get("Authorization"), "Bearer ")
	if sum := sha256.Sum256([]byte(token)); subtle.ConstantTimeCompare(sum[:], c.token[:]) != 1 || !bearer {
		w.Header().Set("WWW-Authenticate", `Bearer realm="license console"`)
		refuse(w, http.StatusUnauthorized, "that is not the console's token")
		return
	}
	var in call
	body := json.NewDecoder(http.MaxBytesReader(w, r.Body, maxBody))
	body.DisallowUnknownFields()
	if body.Decode(&in) != nil {
		refuse(w, http.StatusBadRequest, `want JSON of up to 4 KiB, such as {"action":"license","license_id":"<id>"}`)
		return
	}
	hub, ok := c.hub.Enter(r.Context())
	if !ok {
		refuse(w, http.StatusServiceUnavailable, state.ErrNotRunning.Error())
		return
	}
	defer hub.Leave()
	switch in.Action {
	case "overview":
		c.overview(w, hub, in)
	case "license", "revoke", "restore":
		serveLicense(w, r, hub, in)
	default:
		refuse(w, http.StatusBadRequest, "action: choose overview, license, revoke or restore")
	}
}

type refusal struct {
	Error string `json:"error"`
}

func refuse(w http.ResponseWriter, status int, message string) { answer(w, status, refusal{message}) }

func answer[T refusal | overview | license](w http.ResponseWriter, status int, body T) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // fails only if the client has left
}
