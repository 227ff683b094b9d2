-- migrate:up
CREATE TABLE posts (title VARCHAR(50) DEFAULT 'a;b');

-- migrate:down
DROP TABLE posts;
