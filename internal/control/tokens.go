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
// made earlier; if there is none, or renew is set, a new one is made and passed to show.
func LoadTokens(store Store, admin, gateway string, renew bool, show func(role, token string) error) (t Tokens, err error) {
	if t.Admin, err = loadToken(store, "admin", admin, renew, show); err != nil {
		return t, err
	}
	if t.Gateway, err = loadToken(store, "gateway", gateway, renew, show); err == nil && t.Admin == t.Gateway {
		err = errors.New("the admin token and the gateway token must differ, or any gateway could revoke and kill")
	}
	return t, err
}

func loadToken(store Store, role, given string, renew bool, show func(role, token string) error) (hash [sha256.Size]byte, err error) {
	if given != "" {
		if len(given) < minTokenSize {
			return hash, fmt.Errorf("the %s token is short enough to guess; use at least %d characters", role, minTokenSize)
		}
		_, err = store.Swap(role+" token", "") // or the one that it replaces would return with a start that gives none
		return sha256.Sum256([]byte(given)), err
	}
	stored, err := store.Setting(role + " token")
	if raw, _ := hex.DecodeString(stored); err != nil || len(raw) == len(hash) && !renew {
		copy(hash[:], raw)
		return hash, err
	}
	token := role + "-" + rand.Text()
	hash = sha256.Sum256([]byte(token))
	if err := show(role, token); err != nil {
		return hash, err
	}
	_, err = store.Swap(role+" token", hex.EncodeToString(hash[:]))
	return hash, err
}
