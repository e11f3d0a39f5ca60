package admin

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"

	"github.com/tollgate-gateway/tollgate/internal/store/bolt"
)

// The routes for a backup.
const (
	BackupPath = "/license/backup"        // gives the store's file
	SecretPath = "/license/backup/secret" // gives the file "secret", or 204 if the configuration has the secret
)

// Headers of a backup.
const (
	// WarningHeader says what the backup lacks.
	WarningHeader = "Tollgate-Warning"
	// SecretHeader says where the secret is kept: "file" or "config".
	SecretHeader = "Tollgate-Secret-Source"
	// UsageHeader says where usage is counted: "store" or "redis".
	UsageHeader = "Tollgate-Usage-Source"
)

func (g Gateway) backup(w http.ResponseWriter, _ *http.Request) error {
	backup, err := g.handle.Backup()
	if errors.Is(err, bolt.ErrDamaged) {
		return fmt.Errorf("no backup was made, so keep the earlier ones: %w", err)
	}
	if err != nil {
		return fmt.Errorf("copying the store: %w", err)
	}
	defer backup.Close()
	h := w.Header()
	h.Set("Content-Type", "application/octet-stream")
	h.Set("Content-Length", strconv.FormatInt(backup.Size(), 10))
	h.Set(SecretHeader, "file")
	if g.SecretInConfig {
		h.Set(SecretHeader, "config")
	}
	h.Set(UsageHeader, "store")
	if g.handle.UsesRedis() {
		h.Set(UsageHeader, "redis")
	}
	if backup.Unsaved != nil {
		h.Set(WarningHeader, "the backup lacks the latest changes, which the store does not take: "+backup.Unsaved.Error())
	}
	_, _ = io.Copy(w, backup) // the client tells a short copy by its length
	return nil
}

func (g Gateway) secret(w http.ResponseWriter, _ *http.Request) error {
	if g.SecretInConfig {
		w.WriteHeader(http.StatusNoContent)
		return nil
	}
	secret, err := g.handle.StoredSecret()
	if err != nil {
		return err
	}
	w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	_, _ = w.Write(append(secret, '\n')) // fails only if the client has left
	return nil
}
