package site

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"go.uber.org/zap"

	"github.com/tollgate-gateway/tollgate/internal/denial"
	"github.com/tollgate-gateway/tollgate/internal/issuer"
	"github.com/tollgate-gateway/tollgate/internal/issuer/keytext"
	"github.com/tollgate-gateway/tollgate/internal/state"
	"github.com/tollgate-gateway/tollgate/internal/store/audit"
	"github.com/tollgate-gateway/tollgate/internal/util/atomicfile"
	"github.com/tollgate-gateway/tollgate/verify"
)

// A LesserError is for a license that gives less than the one in effect.
type LesserError struct {
	// Losses are sentences for the administrator.
	Losses []string
	// Text is the license, for the form that asks whether to install it anyway.
	Text string
}

func (*LesserError) Error() string { return "the license gives less than the one that is installed" }

// ErrNotSaved is matched when a good license could not be installed.
var ErrNotSaved = errors.New("the license is good, but the server could not save it")

// Install checks the license in text, saves it and puts it into effect, and reports whether it is
// another than before. Its error is a [*denial.Denial] for a license that the block refuses, or a
// [*LesserError] unless evenIfLesser is set. origin is for the audit log.
func (f *File) Install(ctx context.Context, hub *state.Handle, text string, evenIfLesser bool, origin string) (changed bool, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	old := candidate{f.Current(), f.Terms(ctx, hub)}
	installed, held := cmp.Or(old.lic, &issuer.SiteLicense{}), cmp.Or(old.License, &verify.License{}).Entitlements
	readings, err := keytext.ReadSite(text, installed.Key)
	if err != nil {
		return false, err
	}
	next := f.chooseBeside(ctx, hub, readings, old, held)
	if next.Denial != nil {
		return false, next.Denial
	}
	lic := next.lic
	changed = lic.Text != installed.Text
	if lost := losses(old, next); lost != nil && !evenIfLesser && changed {
		return false, &LesserError{lost, lic.Text}
	}
	log := f.config.Gate.Log.With(zap.String("file", f.config.Path), zap.String("license_id", next.License.ID))
	if err := f.write(lic.Text); err != nil {
		log.Error("a site license could not be saved", zap.Error(err))
		return false, fmt.Errorf("%w: %w", ErrNotSaved, err)
	}
	f.seen = f.read()
	f.applied, f.readings = f.seen, nil
	ctx = context.WithoutCancel(ctx)
	f.swap(ctx, hub, lic, next.SiteTerms)
	log.Info("a site license has been installed")
	hub.Audit(audit.Entry{Kind: audit.SiteInstall, License: next.License.ID, Origin: origin})
	return changed, f.giveToFleet(ctx, hub, lic.Text)
}

// chooseBeside is [File.choose] for a text that may also have the installed key, as a mail
// that quotes an earlier one does. That key stands unless another is the newer one.
func (f *File) chooseBeside(ctx context.Context, hub *state.Handle, readings []*issuer.SiteLicense, old candidate, wanted verify.Entitlements) candidate {
	at := slices.IndexFunc(readings, func(lic *issuer.SiteLicense) bool { return old.lic != nil && lic.Text == old.lic.Text })
	if at < 0 || len(readings) == 1 {
		return f.choose(ctx, hub, readings, wanted)
	}
	other := f.choose(ctx, hub, slices.Delete(readings, at, at+1), wanted)
	switch {
	case old.Denial != nil:
		return other
	case other.License == nil:
		if other.Denial.Code == denial.InvalidLicense {
			return old
		}
	case other.License.IssuedAt.After(old.License.IssuedAt):
	case other.License.IssuedAt.Before(old.License.IssuedAt), old.beats(other), at == 0 && !other.beats(old):
		return old
	}
	return other
}

// losses returns what next lacks of old, if that is worth keeping.
func losses(old, next candidate) []string {
	switch {
	case old.Denial == nil:
		return compare(old, next)
	case old.Denial.Code == denial.ValidationError, old.Denial.Code == denial.Lockdown:
		return []string{"The installed license cannot be checked at the moment, so it may be the better one."}
	}
	return nil
}

// write replaces the file in one step, and keeps what it held beside it.
func (f *File) write(text string) error {
	path := f.config.Path
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	mode := fs.FileMode(0o600)
	if info, err := os.Stat(path); err == nil {
		mode = info.Mode().Perm()
	}
	if old, err := os.ReadFile(path); err == nil && len(old) > 0 && string(old) != text {
		_ = replace(path+".previous", 0o600, old) // the directory may be closed to new files
	}
	if replace(path, mode, []byte(text)) == nil {
		return nil
	}
	return os.WriteFile(path, []byte(text), mode) // a file that is mounted by itself cannot be renamed over
}

func replace(path string, mode fs.FileMode, data []byte) error {
	next := path + ".new"
	_ = os.Remove(next) // left by a crash
	if err := atomicfile.Create(next, mode, data); err != nil {
		return err
	}
	defer func() { _ = os.Remove(next) }()
	return atomicfile.Replace(path, next)
}
