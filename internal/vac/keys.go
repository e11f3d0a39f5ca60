package vac

import (
	"bytes"
	"crypto/ed25519"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"sync"
	"time"
)

// keptKeys bounds a keyring. A key that is dropped is derived again.
const keptKeys = 512

// A keyring derives receipt keys from the secret. A key's id is the Unix time
// at which it began to sign, so nodes need agree on nothing else.
type keyring struct {
	mu     sync.Mutex
	secret []byte
	keys   map[uint32]ed25519.PrivateKey
}

func keyID(now time.Time, rotation time.Duration) uint32 {
	return uint32(now.Unix() - now.Unix()%int64(rotation/time.Second))
}

func (k *keyring) key(secret []byte, id uint32) ed25519.PrivateKey {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.keys == nil || len(k.keys) >= keptKeys || !bytes.Equal(secret, k.secret) {
		k.secret, k.keys = secret, map[uint32]ed25519.PrivateKey{}
	}
	if k.keys[id] == nil {
		mac := hmac.New(sha256.New, secret)
		mac.Write(binary.BigEndian.AppendUint32([]byte("tollgate receipt key 1\x00"), id))
		k.keys[id] = ed25519.NewKeyFromSeed(mac.Sum(nil))
	}
	return k.keys[id]
}
