package cli

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/tollgate-gateway/tollgate/internal/issuer/keysat"
	"github.com/tollgate-gateway/tollgate/internal/util/cmdline"
)

func keygenCommand() *cobra.Command {
	var dir string
	cmd := &cobra.Command{
		Use:   "keygen --out <dir>",
		Short: "Makes the key pair that signs and checks license keys",
		Long: `Writes an Ed25519 key pair to issuer.key and issuer.pub in a directory, and
prints the two paths. It never replaces a file.`,
		Example: `  tollgate license keygen --out keys`,
		Args:    cmdline.MaxArgs(0),
		RunE:    func(cmd *cobra.Command, _ []string) error { return keygen(cmd, dir) },
	}
	cmd.Flags().StringVar(&dir, "out", "", "the `directory` for the two files; made if missing")
	return cmd
}

func keygen(cmd *cobra.Command, dir string) error {
	if dir == "" {
		return errors.New("--out is required: the directory for issuer.key and issuer.pub")
	}
	if _, err := keysat.CreateIssuer(dir); errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%w; an issuer key is never overwritten, so choose another --out", err)
	} else if err != nil {
		return err
	}
	_, err := fmt.Fprintf(cmd.OutOrStdout(), "%s\n%s\n",
		filepath.Join(dir, keysat.PrivateKeyFile), filepath.Join(dir, keysat.PublicKeyFile))
	cmdline.Note(cmd, "Keep %s secret and back it up: it signs licenses. A gateway needs only %s.", keysat.PrivateKeyFile, keysat.PublicKeyFile)
	return err
}
