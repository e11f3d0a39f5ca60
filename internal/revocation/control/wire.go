// Package control is the control plane, which revokes licenses on gateways that
// share no store and can stop them all, and the gateways' side of it. Start from
// [NewServer] or [NewClient].
package control

import (
	"bytes"
	"crypto/ed25519"
	"encoding/base64"
	"encoding/json"
	"io"

	"github.com/tollgate-gateway/tollgate/internal/revocation"
	"github.com/tollgate-gateway/tollgate/internal/util/intake"
)

// heartbeat is the VAC protocol's request, with two additions.
type heartbeat struct {
	SidecarID     string `json:"sidecar_id"`
	SessionKeyPub string `json:"session_key_pub"`
	Timestamp     int64  `json:"timestamp"`

	// Nonce comes back in the signed response, which proves that response new.
	Nonce string `json:"nonce,omitempty"`
	// Since is the cursor of the last response, or 0. A sidecar that leaves it out
	// gets the whole list in the protocol's own form.
	Since *int64 `json:"since,omitempty"`
}

type response struct {
	Healthy         *bool      `json:"healthy"`
	RevokedTokenIDs [][32]byte `json:"revoked_token_ids"`

	Nonce   string             `json:"nonce,omitempty"`
	Since   *int64             `json:"since,omitempty"`
	Changes []revocation.Entry `json:"changes,omitempty"`
	Cursor  int64              `json:"cursor,omitempty"`
	// More is set if the changes did not fit in one response.
	More bool `json:"more,omitempty"`
}

// UnmarshalJSON bounds the lists, since a response need not be signed.
func (r *response) UnmarshalJSON(body []byte) error {
	if _, err := io.Copy(io.Discard, intake.LimitLists(bytes.NewReader(body), revocation.MaxIDs)); err != nil {
		return err
	}
	type fields response // without this method
	return json.Unmarshal(body, (*fields)(r))
}

const signatureHeader = "Tollgate-Signature"

// signedText keeps the signature from meaning anything else under the same key.
func signedText(body []byte) []byte { return append([]byte("tollgate control 1\n"), body...) }

func sign(key ed25519.PrivateKey, body []byte) string {
	return base64.StdEncoding.EncodeToString(ed25519.Sign(key, signedText(body)))
}

// A Store keeps revocations and settings through a restart.
type Store interface {
	revocation.Store
	Setting(name string) (string, error)
	SwapSetting(name, value string) (previous string, err error)
}
