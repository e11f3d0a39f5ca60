package bridge

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"mime"
	"net/http"
	"strings"

	"github.com/tollgate-gateway/tollgate/verify"
)

// maxBody leaves room for the longest key.
const maxBody = 2 * verify.MaxKeySize

type request struct {
	ProfileID   *string `json:"profileId"`
	LicenseKey  *string `json:"licenseKey"`
	Fingerprint *string `json:"fingerprint"`

	// hasUnknownMembers is set if the body has members besides these.
	hasUnknownMembers bool
}

type health struct {
	Status   string   `json:"status"`
	Version  string   `json:"version"`
	Profiles []string `json:"profiles"`
}

type result struct {
	Valid        bool     `json:"valid"`
	FromCache    bool     `json:"fromCache"`
	StateCode    code     `json:"stateCode"`
	ExpiresAt    *string  `json:"expiresAt"`
	Entitlements []string `json:"entitlements"`
	Usage        *usage   `json:"usage"`
}

type usage struct {
	MaxUses     *int64 `json:"maxUses"`
	CurrentUses *int64 `json:"currentUses"`
	Remaining   *int64 `json:"remaining"`
	LocalUses   *int64 `json:"localUses"`
}

type recorded struct {
	Recorded  bool   `json:"recorded"`
	Remaining *int64 `json:"remaining"`
	LocalUses *int64 `json:"localUses"`
}

type failure struct {
	Error string `json:"error"`
	Code  code   `json:"code"`
}

func reply[T health | result | recorded | failure](w http.ResponseWriter, status int, body T) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // fails only if the client has gone
}

func fail(w http.ResponseWriter, status int, c code, message string) {
	reply(w, status, failure{message, c})
}

// readRequest returns the body of a POST, or else a status and an error that
// does not quote it.
func readRequest(w http.ResponseWriter, r *http.Request) (req request, status int, err error) {
	// A web page cannot send this type to a loopback port without a preflight.
	kind, _, _ := mime.ParseMediaType(r.Header.Get("Content-Type"))
	if sub, ok := strings.CutPrefix(kind, "application/"); !ok || sub != "json" && !strings.HasSuffix(sub, "+json") {
		return req, http.StatusUnsupportedMediaType, errors.New("send Content-Type: application/json")
	}
	raw, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxBody))
	if _, large := errors.AsType[*http.MaxBytesError](err); large {
		return req, http.StatusRequestEntityTooLarge, fmt.Errorf("the body is larger than %d bytes", maxBody)
	}
	if err != nil || !json.Valid(raw) {
		return req, http.StatusBadRequest, errors.New("the body is not JSON")
	}
	if json.Unmarshal(raw, &req) != nil || req.ProfileID == nil || req.LicenseKey == nil {
		return req, http.StatusUnprocessableEntity, errors.New("send an object with the strings profileId and licenseKey, and optionally the string fingerprint")
	}
	strict := json.NewDecoder(bytes.NewReader(raw))
	strict.DisallowUnknownFields()
	req.hasUnknownMembers = strict.Decode(new(request)) != nil
	return req, http.StatusOK, nil
}
