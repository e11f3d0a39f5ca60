package cli

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/tollgate-gateway/tollgate/internal/issuer/biscuit/capability"
	"github.com/tollgate-gateway/tollgate/internal/issuer/keyfile"
	"github.com/tollgate-gateway/tollgate/internal/util/cmdline"
	"github.com/tollgate-gateway/tollgate/internal/util/textenc"
	"github.com/tollgate-gateway/tollgate/internal/util/when"
)

func tokenCommand() *cobra.Command {
	return cmdline.Group(&cobra.Command{
		Use:   "token <command>",
		Short: "Mints, narrows and inspects Biscuit tokens",
		Example: `  tollgate license token mint --key keys/issuer.key --entitlement pro > token.txt
  tollgate license token inspect - < token.txt`,
	}, mintCommand(), attenuateCommand(), inspectTokenCommand())
}

type tokenOptions struct {
	key, expires, adapter string
	grant                 capability.Grant
}

func mintCommand() *cobra.Command {
	var o tokenOptions
	cmd := &cobra.Command{
		Use:     "mint --key <file> [--entitlement <e>]... [--expires <when>] [--allow <operation>]...",
		Short:   "Signs a new token",
		Long:    "Prints a new Biscuit token. Nothing is stored: keep the license id, which revokes it.",
		Example: `  tollgate license token mint --key keys/issuer.key --entitlement pro --expires 1y`,
		Args:    cmdline.MaxArgs(0),
		RunE:    o.mint,
	}
	f := cmd.Flags()
	f.StringVar(&o.key, "key", "", "the issuer's private key `file`, issuer.key")
	f.StringArrayVar(&o.grant.Entitlements, "entitlement", nil, "the `code` of a feature to grant; repeat for more")
	f.StringVar(&o.adapter, "adapter", "", "pin a WASM adapter: its `SHA-256` or its .wasm file")
	o.addLimitsTo(cmd)
	return cmd
}

func attenuateCommand() *cobra.Command {
	var o tokenOptions
	cmd := &cobra.Command{
		Use:   "attenuate [--expires <when>] [--allow <operation>]... [--seal] [<token> | -]",
		Short: "Makes a narrower copy of a token",
		Long: `Prints the token with one more block of limits. It needs no key and no network.
The copy shares the license id and the usage of the original.`,
		Example: `  tollgate license token attenuate --allow "GET /search" --expires 1h - < token.txt`,
		Args:    cmdline.MaxArgs(1),
		RunE:    o.attenuate,
	}
	o.addLimitsTo(cmd)
	return cmd
}

func (o *tokenOptions) addLimitsTo(cmd *cobra.Command) {
	f := cmd.Flags()
	f.StringVar(&o.expires, "expires", "", "`when` it ends: a date (2030-12-31), a time or a span (30d)")
	f.StringArrayVar(&o.grant.Operations, "allow", nil, "allow only this `operation`, such as \"GET /search\" or \"* /files/*\"; repeat for more")
	f.StringArrayVar(&o.grant.Datalog, "datalog", nil, "facts, rules or checks, as `text`; end text from another Biscuit library with // datalog 3.3; repeat for more")
	f.BoolVar(&o.grant.Seal, "seal", false, "forbid further attenuation")
}

func (o *tokenOptions) readExpiry(cmd *cobra.Command) (err error) {
	if err := cmdline.RefuseEmpty(cmd, "expires"); err != nil || o.expires == "" {
		return err
	}
	if o.grant.ExpiresAt, err = when.Expiry(textenc.Trim(o.expires), time.Now()); err != nil {
		return fmt.Errorf("--expires: %w", err)
	}
	return nil
}

func (o *tokenOptions) mint(cmd *cobra.Command, _ []string) error {
	if o.key == "" {
		return errNoIssuerKey
	}
	if err := errors.Join(cmdline.RefuseEmpty(cmd, "adapter"), o.readExpiry(cmd)); err != nil {
		return err
	}
	o.grant.Entitlements = entitlementCodes(cmd, o.grant.Entitlements)
	if slices.Contains(o.grant.Entitlements, "") {
		return errors.New("--entitlement is empty; give it a value")
	}
	issuer, err := keyfile.Issuer(o.key)
	if err != nil {
		return fmt.Errorf("--key: %w", err)
	}
	if o.adapter != "" {
		if o.grant.AdapterHash, err = adapterHash(o.adapter); err != nil {
			return fmt.Errorf("--adapter: %w", err)
		}
	}
	token, err := capability.Mint(issuer, o.grant)
	if err != nil {
		return err
	}
	return o.print(cmd, token)
}

func (o *tokenOptions) attenuate(cmd *cobra.Command, args []string) error {
	if err := o.readExpiry(cmd); err != nil {
		return err
	}
	if g := o.grant; g.ExpiresAt.IsZero() && len(g.Operations)+len(g.Datalog) == 0 && !g.Seal {
		return errors.New("the copy would be no narrower; give --allow, --expires, --datalog or --seal")
	}
	token, err := inputToken(cmd, args)
	if err != nil {
		return err
	}
	if token, err = capability.Attenuate(token, o.grant); err != nil {
		return err
	}
	if code := strings.Join(o.grant.Datalog, " "); code != "" && !strings.Contains(code, "check") && !strings.Contains(code, "reject") {
		cmdline.Note(cmd, "Warning: --datalog has no `check if`, and facts and rules alone narrow nothing.")
	}
	return o.print(cmd, token)
}

func adapterHash(hashOrFile string) (string, error) {
	if sum, err := hex.DecodeString(hashOrFile); err == nil && len(sum) == sha256.Size {
		return hashOrFile, nil
	}
	f, err := os.Open(hashOrFile)
	if err != nil {
		return "", fmt.Errorf("give a SHA-256 in 64 hex digits or a .wasm file: %w", err)
	}
	defer f.Close()
	sum := sha256.New()
	if magic, _ := io.ReadAll(io.TeeReader(io.LimitReader(f, 4), sum)); string(magic) != "\x00asm" {
		return "", fmt.Errorf("%s is not a WebAssembly module", hashOrFile)
	}
	_, err = io.Copy(sum, f)
	return hex.EncodeToString(sum.Sum(nil)), err
}

func (o *tokenOptions) print(cmd *cobra.Command, token string) error {
	c, _, err := capability.Inspect(token)
	if err != nil {
		return err
	}
	if _, err := fmt.Fprintln(cmd.OutOrStdout(), token); err != nil {
		return err
	}
	if o.grant.HasBracketSets() {
		cmdline.Note(cmd, "Warning: [...] in --datalog is read as a set, as in Datalog 3.0. For an array, end the text with // datalog 3.3; for a set, write {...}.")
	}
	cmdline.Note(cmd, "The license id is %s.", c.ID)
	if c.Depth > 0 {
		cmdline.Note(cmd, "To revoke only this copy and those made from it, revoke %s.", c.BlockIDs[c.Depth])
	}
	switch expiry := c.ExpiresAt.UTC().Format(time.RFC3339); {
	case c.ExpiresAt.IsZero():
	case c.ExpiresAt.After(time.Now()):
		cmdline.Note(cmd, "The token expires at %s.", expiry)
	default:
		cmdline.Note(cmd, "Warning: the token has already expired, at %s.", expiry)
	}
	return nil
}
