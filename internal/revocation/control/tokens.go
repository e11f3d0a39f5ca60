package control

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
)

// Tokens are the SHA-256 of the two tokens, which are never stored themselves.
type Tokens struct{ Admin, Gateway [sha256.Size]byte }

const minTokenSize = 16

// LoadTokens returns the tokens to accept. One that is given as "" is the one
// made earlier; if there is none, or renew is set, a new one is made and passed
// to show. Tokens that it refuses change nothing.
func LoadTokens(store Store, admin, gateway string, renew bool, show func(role, token string) error) (t Tokens, err error) {
	var none [sha256.Size]byte
	roles := []struct {
		name, given string
		hash        *[sha256.Size]byte
	}{{"admin", admin, &t.Admin}, {"gateway", gateway, &t.Gateway}}
	for _, role := range roles {
		if *role.hash, err = knownToken(store, role.name, role.given, renew); err != nil {
			return t, err
		}
	}
	if t.Admin == t.Gateway && t.Admin != none {
		return t, errors.New("the admin token and the gateway token must differ, or any gateway could revoke and kill")
	}
	for _, role := range roles {
		switch {
		case role.given != "": // or the one that it replaces would return with a start that gives none
			_, err = store.SwapSetting(role.name+" token", "")
		case *role.hash == none:
			*role.hash, err = newToken(store, role.name, show)
		}
		if err != nil {
			return t, err
		}
	}
	return t, nil
}

// knownToken returns zeros if a token has to be made.
func knownToken(store Store, role, given string, renew bool) (hash [sha256.Size]byte, err error) {
	if given != "" {
		if len(given) < minTokenSize {
			return hash, fmt.Errorf("the %s token is short enough to guess; use at least %d characters", role, minTokenSize)
		}
		return sha256.Sum256([]byte(given)), nil
	}
	stored, err := store.Setting(role + " token")
	if raw, _ := hex.DecodeString(stored); len(raw) == len(hash) && !renew {
		copy(hash[:], raw)
	}
	return hash, err
}

func newToken(store Store, role string, show func(role, token string) error) (hash [sha256.Size]byte, err error) {
	token := role + "-" + rand.Text()
	hash = sha256.Sum256([]byte(token))
	if err := show(role, token); err != nil {
		return hash, err
	}
	_, err = store.SwapSetting(role+" token", hex.EncodeToString(hash[:]))
	return hash, err
}
