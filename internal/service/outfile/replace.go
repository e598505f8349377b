package outfile

import (
	"cmp"
	"os"
	"path/filepath"
)

// Replace writes a file that only its owner can read. After a crash it has the old data or the new, whole.
func Replace(path string, data []byte) error {
	scratch := path + ".new"
	file, err := os.OpenFile(scratch, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = file.Write(data)
	err = cmp.Or(err, file.Sync(), file.Close())
	if err != nil {
		return err
	}
	err = os.Rename(scratch, path)
	if err != nil {
		return err
	}
	directory, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	return cmp.Or(directory.Sync(), directory.Close())
}
